"""The nearest valid table: of distances, or of correlations."""

from typing import Any

import numpy as np

from ..base import arrays
from ..base.arrays import Array
from ..base.errors import InputError
from ..files.tables import Table
from ..problem.families.linear import Linear
from ..problem.families.triangles import Triangles
from ..problem.statement import AnswerForm, Origin, Problem
from ..sets.flat import Box
from ..sets.semidefinite import Semidefinite

_ASYMMETRY = 1e-6  # up to this, relative to the two entries, it is taken for rounding


def metric_problem(table: Table, name: str = "table") -> Problem:
    """The unknowns are the upper triangle. Each counts twice, so that distances are those of whole tables."""
    values = _symmetric(table, name)
    n = len(values)
    if np.diagonal(values).any():
        k = int(np.flatnonzero(np.diagonal(values))[0])
        raise InputError(
            f"{name} holds {values[k, k]:g} at {_cell(table, k, k)}, but a point's distance to itself is 0."
        )
    if n < 2:
        raise InputError(f"{name} has a single point. Give the distances between two or more.")
    above = np.triu(np.ones((n, n), bool), 1)

    def whole_table(x: Array) -> Array:
        answer = np.zeros((n, n))
        answer[above] = np.maximum(x, 0)
        return answer + answer.T

    # From three points on, the triangle inequalities imply that no distance is negative.
    triangles = Triangles(n, table.row_labels or table.column_labels)
    problem = Problem(values[above], Box(lower=0) if n == 2 else None, mappings=triangles, weights=2.0)
    problem.form = AnswerForm(whole_table, table.row_labels, table.column_labels, table.corner)
    return problem


def correlation_problem(table: Table, name: str = "table") -> Problem:
    """The domain is the semidefinite cone, and one member holds each diagonal entry at 1."""
    from scipy.sparse import csr_array

    values = _symmetric(table, name)
    n = len(values)

    def whole_table(x: Array) -> Array:
        """With the diagonal scaled to exactly 1, which keeps it semidefinite."""
        answer = x.reshape(n, n)
        roots = np.sqrt(np.maximum(np.diagonal(answer), 1e-300))
        answer = np.clip((answer + answer.T) / 2 / np.outer(roots, roots), -1, 1)
        np.fill_diagonal(answer, 1)
        return answer

    diagonal = csr_array((np.ones(n), np.arange(n) * (n + 1), np.arange(n + 1)), shape=(n, n * n))
    ones = Linear(diagonal, 1.0, 1.0)
    ones.row_names = [f"{label}'s diagonal entry" for label in table.row_labels or range(1, n + 1)]
    problem = Problem(values.ravel(), Semidefinite(), mappings=ones)
    if np.abs(np.diagonal(values) - 1).max() > 0.1:
        problem.origin = Origin(notes=(f"{name}: the diagonal is far from 1. Scale a covariance table first.",))
    problem.form = AnswerForm(whole_table, table.row_labels, table.column_labels, table.corner)
    return problem


def _symmetric(table: Table, name: str) -> Array:
    values = arrays.whole(name, table.values)
    if values.ndim != 2 or values.shape[0] != values.shape[1] or not values.size:
        spare = ""
        if values.ndim == 2 and values.size:
            rows, columns = values.shape
            spare = f": {_cell(table, *((columns, 0) if rows > columns else (0, rows)))} has no mirror image"
        raise InputError(
            f"{name} is {arrays.shape_text(values.shape)}, but it must be square{spare}. Give the whole table."
        )
    gaps = np.abs(values - values.T) - _ASYMMETRY * np.maximum(np.abs(values), np.abs(values.T))
    if gaps.max() > 1e-12 * np.abs(values).max():
        i, j = (int(k) for k in np.unravel_index(np.argmax(gaps), gaps.shape))
        raise InputError(
            f"{name} is not symmetric: {_cell(table, i, j)} holds {values[i, j]:.10g}, but {_cell(table, j, i)} holds "
            f"{values[j, i]:.10g}. Correct one of them, or average the table with its transpose."
        )
    return (values + values.T) / 2


def _cell(table: Table, i: int, j: int) -> str:
    def named(word: str, k: int, labels: Any) -> str:
        return f"{word} {k + 1}" + (f" ({labels[k]})" if labels else "")

    return f"{named('row', i, table.row_labels)}, {named('column', j, table.column_labels)}"
