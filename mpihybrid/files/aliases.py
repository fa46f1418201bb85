"""Stand-ins for the names in a program that HiGHS would refuse, or take for something else."""

import re
from typing import NamedTuple


class Aliases:
    def __init__(self, text: str) -> None:
        self._stem = "alias_"
        self._names = list[str]()
        self._aliases = dict[str, str]()
        while self._stem in text:
            self._stem += "_"

    def of(self, name: str) -> str:
        if name not in self._aliases:
            self._aliases[name] = f"{self._stem}{len(self._names)}_"
            self._names.append(name)
        return self._aliases[name]

    def undone(self, text: str) -> str:
        if self._stem not in text:
            return text
        return re.sub(rf"{self._stem}(\d+)_", lambda found: self._names[int(found[1])], text)


class Tidied(NamedTuple):
    """A program's text in the one form that HiGHS is known to read exactly."""

    text: str
    aliases: Aliases
    sense: int | None = None  # 1 to minimize and −1 to maximize, if the text no longer says
