"""Lets long work be cut short, and keeps what it has done, so that a resumed run need not do it again.

Work calls `pulse` wherever it may be abandoned. A note is a pure function of its name and inputs, so recalling one
changes the time that a run takes and never its bits. That is why clocks may decide what is noted.
"""

import copy
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .errors import Halted

Value: TypeAlias = tuple[Any, ...]  # of arrays and numbers

_WORTH_NOTING, _BYTES_A_SECOND = 3e-4, 5e7  # work that is quicker than noting it would be is simply done again
_MOST_BYTES = 2**28  # of finished notes under one piece of work


class Note:
    """The latest state of one piece of work, and the notes of what it has started since."""

    def __init__(self, value: Value | None = None) -> None:
        self.value = value
        self.within: dict[str, Value] = {}
        self._bytes = 0

    def keep(self, *state: Any) -> None:
        """The arrays are not copied, so they may change only just before the next `keep`."""
        self.value, self.within, self._bytes = state, {}, 0

    def adopt(self, notes: dict[str, Value], urgent: bool) -> None:
        size = sum(map(_bytes, notes.values()))
        if urgent or self._bytes + size <= _MOST_BYTES:
            self.within.update(notes)
            self._bytes += size


class Cores(NamedTuple):
    """Those that rank 0 may use while the other ranks of its node wait."""

    threads: int = 1
    places: frozenset[int] = frozenset()


class Pace:
    """One rank's notes on the iteration in hand. `beat` raises Halted when it is time to stop."""

    def __init__(self, beat: Callable[[], None], noting: bool, cores: Cores) -> None:
        self.beat, self.noting, self.cores, self.stack = beat, noting, cores, [Note()]
        self.last_recall = 0.0  # by time.perf_counter
        self.recalled: dict[str, Value] = {}

    def notes(self) -> dict[str, Value]:
        return {**self.recalled, **self.stack[0].within}

    def turn_page(self) -> None:
        self.stack, self.recalled = [Note()], {}


_current: ContextVar[Pace | None] = ContextVar("pace", default=None)


@contextmanager
def paced(pace: Pace) -> Iterator[None]:
    token = _current.set(pace)
    try:
        yield
    finally:
        _current.reset(token)


def pulse() -> None:
    """Call it only where an exception reaches the other ranks, as it does in a family and in rank 0's projection."""
    if (pace := _current.get()) is not None:
        pace.beat()


def spare_cores() -> Cores:
    return Cores() if (pace := _current.get()) is None else pace.cores


def _bytes(items: tuple[Any, ...]) -> int:
    return sum(getattr(item, "nbytes", 8) for item in items)


def _key(name: str, inputs: tuple[Any, ...]) -> str:
    first, second = 0, 1
    for item in inputs:
        data = np.ascontiguousarray(item).data
        first, second = zlib.crc32(data, first), zlib.adler32(data, second)
    return f"{name} {first:08x}{second:08x}"


@contextmanager
def noted(name: str, *inputs: Any) -> Iterator[Note]:
    """A note for a loop, whose `value` is the state to go on from, if there is one."""
    pace = _current.get()
    if pace is None or not pace.noting:
        yield Note()
        return
    note = Note(pace.recalled.pop(_key(name, inputs), None) if pace.recalled else None)
    started, recalled, halted = time.perf_counter(), note.value is not None, False
    pace.last_recall = started if recalled else pace.last_recall
    pace.stack.append(note)
    try:
        yield note
    except Halted:
        halted = True
        raise
    finally:
        pace.stack.pop()
        cost = _WORTH_NOTING + _bytes(inputs + (note.value or ())) / _BYTES_A_SECOND
        if halted or recalled or note.within or time.perf_counter() - started > cost:
            own = {} if note.value is None else {_key(name, inputs): tuple(map(copy.copy, note.value))}
            pace.stack[-1].adopt({**note.within, **own}, halted)


def remembered(name: str, inputs: tuple[Any, ...], work: Callable[[], Value]) -> Value:
    """The result of `work`, which may come from before a resume."""
    pace = _current.get()
    if pace is None or not pace.noting:
        pulse()
        return work()
    with noted(name, *inputs) as note:
        if note.value is None:
            pulse()
            note.keep(*work())
        assert note.value is not None
        return note.value
