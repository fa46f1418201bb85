"""Puts an x0 from a table in the order of the problem's unknowns, where both have names."""

from collections import Counter
from typing import Any

import numpy as np

from ..base.arrays import Array, is_line
from ..base.errors import InputError
from ..problem.statement import Problem
from ..tables.keys import plain_key
from ..tables.reader import Table


def in_order_of(problem: Problem, x0: Array, table: Table, notes: list[str]) -> Array:
    rows, columns = problem.form.row_labels, problem.form.column_labels
    if not is_line(problem.shape):
        if x0.shape != problem.shape:
            return x0
        return x0[_places(table.row_labels, rows, notes)][:, _places(table.column_labels, columns, notes)]
    if not rows or len(rows) != len(problem.x0):
        return x0
    labels = (table.row_labels or _keys_among(table, rows) or table.remarks) if x0.ndim == 1 else table.column_labels
    if x0.shape == (len(rows), 2) and set(numbers := [f"{value:.15g}" for value in x0[:, 0]]) == set(rows):
        x0, labels = x0[:, 1], numbers  # labels that are numbers look like a column of data
    if not labels or len(labels) != x0.size:
        return x0
    left_out = {rows[k]: value for k, value in problem.form.constants.items() if rows[k] not in labels}
    if len(labels) < len(rows) and not set(map(str.casefold, labels)).isdisjoint(map(str.casefold, rows)):
        x0, labels = np.r_[x0.ravel(), list(left_out.values())], [*labels, *left_out]
    return x0.ravel()[_places(labels, rows, notes)]


def _keys_among(table: Table, names: list[str]) -> list[str] | None:
    """A column of numbers or dates that holds the problem's labels, as the problem writes them."""
    written = {plain_key(name): name for name in names}
    for cells in table.keys.columns().values() if table.keys and len(written) == len(names) else ():
        if set(keys := list(map(plain_key, cells))) == written.keys():
            return [written[key] for key in keys]
    return None


def _places(labels: list[str] | None, names: list[str] | None, notes: list[str]) -> Any:
    """Where each name stands among the labels. Capitals count only if they tell two names apart."""
    if not labels or not names or labels == names:
        return slice(None)
    key = str.casefold if len(set(map(str.casefold, names))) == len(set(names)) else str
    places = {key(label): k for k, label in enumerate(labels)}
    missing = [name for name in names if key(name) not in places]
    if len(missing) == len(names):
        notes.append(f"--x0: took its entries in order, since its labels are not the problem's, such as {names[0]!r}.")
        return slice(None)
    if missing:
        raise InputError(f"x0 names some of the unknowns, but not {missing[0]!r}. Give it an entry too.")
    if extra := Counter(map(key, labels)) - Counter(map(key, names)):
        odd = labels[places[next(iter(extra))]]
        raise InputError(f"x0 has an entry too many for {odd!r}. Give one for each unknown, and no others.")
    if len(set(names)) < len(names):
        raise InputError("x0 has its labels in another order, and some of them twice. Use the problem's order.")
    return np.array([places[key(name)] for name in names])
