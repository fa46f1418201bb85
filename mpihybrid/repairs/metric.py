"""The nearest table of distances that obeys every triangle inequality."""

from functools import partial
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..problem.families.detours import Detours
from ..problem.families.triangles import Triangles
from ..problem.statement import Problem
from ..sets.flat import Box
from .table import Given


def metric_problem(given: Given) -> Problem:
    """The unknowns are the given entries of the upper triangle. Each counts twice, as in the whole table."""
    n, values = given.n, given.values
    if np.nan_to_num(np.diagonal(values)).any():
        k = int(np.flatnonzero(np.nan_to_num(np.diagonal(values)))[0])
        raise InputError(
            f"{given.name} holds {values[k, k]:g} at {given.cell(k, k)}, but a point's distance to itself is 0."
        )
    known = np.triu(~given.gaps, 1)
    if not known.any():
        raise InputError(f"{given.name} has no distance between two points. Give at least one.")
    places, d = (known.cumsum() - 1).reshape(n, n), int(known.sum())
    starts, ends = known.nonzero()
    family = Detours(n, starts, ends, given.labels) if given.gaps.any() else Triangles(n, given.labels)

    # From three points on, the triangle inequalities of a whole table imply that no distance is negative.
    domain = Box(lower=0) if n == 2 or given.gaps.any() else None
    weights = 2 * np.where(given.fixed, given.usual_weight, given.weights)[known]
    problem = Problem(values[known], domain, mappings=[*given.holding(places, values, d), family], weights=weights)
    return given.finish(problem, partial(_whole_table, given, known, family))


def _whole_table(given: Given, known: Any, family: Detours | Triangles, x: Array) -> Array:
    answer = family.completed(x) if isinstance(family, Detours) else np.zeros(known.shape)
    answer[known] = np.where(given.fixed[known], given.values[known], np.maximum(x, 0))
    return np.triu(answer) + np.triu(answer).T
