"""Repairs of a user's table, or of a generated one."""

from collections.abc import Callable

import numpy as np

from ..base import arrays
from ..base.arrays import Array
from ..files.tables import Table
from ..problem.statement import Problem
from .tables import correlation_problem, metric_problem


def metric(table: tuple[str, Table] | None = None, points: int = 30, seed: int = 0) -> Problem:
    """The nearest table that obeys every triangle inequality. Without a table: noisy distances in the unit square."""
    if table is not None:
        return metric_problem(table[1], table[0])
    random = np.random.default_rng(seed)
    noise = _symmetric_noise(random, "points", points)
    x, y = random.random((2, points))
    return metric_problem(Table(np.hypot(x - x[:, None], y - y[:, None]) * np.exp(0.1 * noise)))


def correlation(table: tuple[str, Table] | None = None, size: int = 20, seed: int = 0) -> Problem:
    """The nearest correlation matrix. Without a table: the correlations of a few random factors, with noise."""
    if table is not None:
        return correlation_problem(table[1], table[0])
    random = np.random.default_rng(seed)
    noise = _symmetric_noise(random, "size", size)
    return correlation_problem(Table(np.clip(np.corrcoef(random.standard_normal((size, 5))) + 0.1 * noise, -1, 1)))


def _symmetric_noise(random: np.random.Generator, name: str, n: int) -> Array:
    arrays.require_memory(name, 8 * arrays.count(name, n, least=2) ** 2)
    noise = np.triu(random.standard_normal((n, n)), 1)
    return noise + noise.T


REPAIRS: dict[str, Callable[..., Problem]] = {"metric": metric, "correlation": correlation}
