"""The built-in examples. Each is a function whose docstring describes it and whose arguments are its --set keys."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from .. import arrays
from ..errors import InputError, located, suggest
from ..files.numbers import value
from ..files.sources import Sources
from ..files.tables import CellError, Table
from ..problem import Problem
from . import corollaries, games, hilbert, tables
from .paper import paper

EXAMPLES: dict[str, Callable[..., Problem]] = {
    "paper": paper,
    "corollary-1": corollaries.mixed,
    "corollary-2": corollaries.inequalities,
    "corollary-3": corollaries.one_of_each,
    "corollary-4": corollaries.asymptotically_nonexpansive,
    "corollary-5": corollaries.strict_pseudocontractions,
    "goebel-kirk": hilbert.goebel_kirk,
    "integral": hilbert.integral,
    "nash-cournot": games.nash_cournot,
    "river-basin": games.river_basin,
    "oligopoly": games.oligopoly,
    "metric": tables.metric,
    "correlation": tables.correlation,
}


def defaults(name: str) -> dict[str, Any]:
    return {key: parameter.default for key, parameter in inspect.signature(EXAMPLES[name]).parameters.items()}


def _whole_table(name: str, sources: Sources) -> Table:
    try:
        return sources.table(name)
    except CellError as error:
        raise InputError(f"{error} The table must be complete, with both of its halves.") from None


def build_example(name: str, settings: Mapping[str, str], sources: Sources) -> Problem:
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
        return EXAMPLES[name](**arguments)
