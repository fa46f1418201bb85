"""Examples from spaces of infinite dimension."""

import numpy as np

from ..base import arrays
from ..base.arrays import Array, Indices
from ..problem.families.mappings import Mappings
from ..problem.statement import Problem
from ..sets.balls import Ball


def goebel_kirk(d: int = 16) -> Problem:
    """Goebel and Kirk's map on the unit ball of ℓ², cut off after d coordinates. It needs Algorithm 1."""
    arrays.count("d", d, least=3)
    factors = 0.5 ** (0.5 ** np.arange(1, d - 1))  # a_2, a_3, …, whose infinite product is 1/2

    def shift(X: Array, idx: Indices) -> Array:
        return np.column_stack((np.zeros(len(X)), X[:, 0] ** 2, factors * X[:, 1:-1]))

    def lipschitz(n: int) -> float:
        return 2 ** (0.5 ** (n - 1))  # 2·a_2 ⋯ a_n

    x0 = 0.8 * 0.5 ** np.arange(d)
    return Problem(x0, Ball(0, 1), mappings=Mappings(1, shift, lipschitz=lipschitz), omega=1.0, solution=0.0)


def integral(points: int = 1000, M: int = 8) -> Problem:
    """M integral operators on L²[0, 1], discretized by Gauss quadrature."""
    arrays.count("points", points, least=10 * max(1, M))
    panels = -(-points // 10)
    nodes, weights = np.polynomial.legendre.leggauss(10)
    t = ((np.arange(panels)[:, None] + (nodes + 1) / 2) / panels).ravel()
    w = np.tile(weights / (2 * panels), panels)
    frequencies = np.pi * np.arange(1, M + 1)
    modes = np.cos(frequencies[:, None] * t)

    def apply(X: Array, idx: Indices) -> Array:
        """S_j x = x − ∫ K_j(·, s) x(s) ds with K_j(t, s) = 5 cos(jπt) cos(jπs). Its eigenvalue −3/2 gives κ = 1/5."""
        return X - 5 * modes[idx] * np.vecdot(modes[idx] * w, X)[:, None]

    # The fixed points are orthogonal to each mode, and t² has the cosine coefficients 4(−1)^j/(jπ)².
    solution = t**2 - (4 * np.cos(frequencies) / frequencies**2) @ modes
    return Problem(t**2, mappings=Mappings(M, apply, kappa=0.2), weights=w, solution=solution)
