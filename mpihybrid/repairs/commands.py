"""The repairs as commands. Each works on a user's table, or else on a generated one."""

from collections.abc import Callable

import numpy as np

from ..base import arrays
from ..base.arrays import Array
from ..problem.statement import Problem
from ..tables.reader import Table
from .correlation import correlation_problem, covariance_problem
from .metric import metric_problem
from .table import TableToRepair

Named = tuple[str, Table] | None


def metric(table: Named = None, weights: Named = None, points: int = 30, seed: int = 0) -> Problem:
    """The nearest table that obeys every triangle inequality. Without a table: noisy distances in the unit square."""
    if table is None:
        random = np.random.default_rng(seed)
        noise = _symmetric_noise(random, "points", points)
        x, y = random.random((2, points))
        table = "table", Table(np.hypot(x - x[:, None], y - y[:, None]) * np.exp(0.1 * noise))
    return metric_problem(TableToRepair(*table, weights))


def correlation(
    table: Named = None, weights: Named = None, floor: float = 0.0, size: int = 20, seed: int = 0
) -> Problem:
    """The nearest correlation matrix. Without a table: the correlations of a few random factors, with noise."""
    return correlation_problem(
        TableToRepair(*(table or ("table", Table(_noisy_correlations(size, seed)))), weights), floor
    )


def covariance(
    table: Named = None, weights: Named = None, floor: float = 0.0, size: int = 20, seed: int = 0
) -> Problem:
    """A covariance matrix with the same variances and the nearest valid correlations. Without a table: a noisy one."""
    if table is None:
        correlations = _noisy_correlations(size, seed)
        deviations = np.arange(1.0, size + 1)
        table = "table", Table(correlations * np.outer(deviations, deviations))
    return covariance_problem(TableToRepair(*table, weights), floor)


def _noisy_correlations(size: int, seed: int) -> Array:
    random = np.random.default_rng(seed)
    noise = _symmetric_noise(random, "size", size)
    return np.clip(np.corrcoef(random.standard_normal((size, 5))) + 0.1 * noise, -1, 1)


def _symmetric_noise(random: np.random.Generator, name: str, n: int) -> Array:
    arrays.require_memory(name, 8 * arrays.count(name, n, least=2) ** 2)
    noise = np.triu(random.standard_normal((n, n)), 1)
    return noise + noise.T


REPAIRS: dict[str, Callable[..., Problem]] = {"metric": metric, "correlation": correlation, "covariance": covariance}
DIAGONALS = {"metric": 0.0, "correlation": 1.0, "covariance": None}
