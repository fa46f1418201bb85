"""An obstacle problem."""

import numpy as np

from ..base import arrays
from ..base.arrays import Array, Matrix
from ..problem.families.affine import AffineVI
from ..problem.statement import Problem
from ..sets.flat import Box


def membrane(n: int, wind: int) -> tuple[Matrix, float, Array]:
    """M, q and the height of the ground."""
    from scipy import sparse

    arrays.require_memory("n", 200 * arrays.count("n", n, least=2) ** 2)
    h = 1 / (n + 1)
    east, north = np.meshgrid(*[h * np.arange(1, n + 1)] * 2)
    hills = ((0.3, 0.3, 0.5), (0.7, 0.4, 0.35), (0.45, 0.75, 0.4))  # place and height
    ground = np.max([top - 9 * ((east - e) ** 2 + (north - s) ** 2) for e, s, top in hills], axis=0)

    # −Δu + wind·∂u/∂x + 3 ≥ 0, with equality wherever the membrane is clear of the ground; all times h².
    bending = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    drift = sparse.diags_array([-1.0, 1.0], offsets=[-1, 1], shape=(n, n)) * (wind * h / 2)
    return sparse.kronsum(bending + drift, bending, format="csr"), 3 * h * h, ground


def obstacle(n: int = 60, wind: int = 0) -> Problem:
    """A loaded n×n membrane, clamped at its rim, that rests on three hills. Wind makes the matrix unsymmetric."""
    M, q, ground = membrane(n, wind)
    return Problem(np.maximum(ground, 0), Box(lower=ground), AffineVI(M, q))
