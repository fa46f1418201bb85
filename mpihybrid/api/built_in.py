"""The problems that go by a name: worked examples and table repairs."""

import inspect
from collections.abc import Mapping
from typing import Any

from ..base import arrays
from ..base.errors import InputError, located, suggest
from ..examples import EXAMPLES
from ..files.numbers import value
from ..files.sources import Sources
from ..files.tables import CellError, Table
from ..problem.statement import Problem
from ..repairs.commands import REPAIRS

BUILT_IN = {**EXAMPLES, **REPAIRS}


def defaults(name: str) -> dict[str, Any]:
    return {key: parameter.default for key, parameter in inspect.signature(BUILT_IN[name]).parameters.items()}


def _whole_table(name: str, sources: Sources) -> Table:
    try:
        return sources.table(name)
    except CellError as error:
        raise InputError(f"{error} The table must be complete, with both of its halves.") from None


def build(name: str, settings: Mapping[str, str], sources: Sources) -> Problem:
    """A key is a whole number, except for `table`, which names a file."""
    arguments: dict[str, Any] = {}
    with located(f"{name}: "):
        for key, text in settings.items():
            if key not in defaults(name):
                raise InputError(f"{key} is not a setting of this example. {suggest(key, defaults(name))}")
            if key == "table":
                arguments[key] = text, _whole_table(text, sources)
            else:
                number = None if "," in text else value(text.replace("_", ""))
                arguments[key] = arrays.count(key, text if number is None else number)
                arrays.require_memory(key, arguments[key])
        return BUILT_IN[name](**arguments)
