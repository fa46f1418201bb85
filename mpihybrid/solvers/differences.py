"""Derivatives of functions that come without one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..projection.program import Bounds

_NEARLY_SYMMETRIC = 1e-3  # a kink within the step spoils a column by about so much

Function = Callable[[Array], Array]


class Differences:
    """Forward differences of a function at one point. Its arguments stay within the bounds, if there are any."""

    def __init__(self, function: Function, at: Array, value: Array, step: float, bounds: Bounds | None = None) -> None:
        self._function, self._at, self._value, self._step, self._bounds = function, at, value, step, bounds

    def _steps(self) -> Array:
        """For each coordinate, towards the side that has more room."""
        if self._bounds is None:
            return np.full(len(self._at), self._step)
        above, below = self._bounds.upper - self._at, self._at - self._bounds.lower
        return np.where(above >= np.minimum(self._step, below), above.clip(0, self._step), -below.clip(0, self._step))

    def matrix(self) -> Array:
        moved = self._at + self._steps()
        columns = np.tile(self._value, (len(moved), 1))
        for k in np.flatnonzero(moved != self._at).tolist():
            point = self._at.copy()
            point[k] = moved[k]
            columns[k] = self._function(point)
        return ((columns - self._value) / np.where(moved != self._at, moved - self._at, 1.0)[:, None]).T

    def times(self, v: Array) -> Array:
        length = float(np.linalg.norm(v))
        if not length:
            return np.zeros_like(self._value)
        point = self._at + self._step / length * v
        point = point if self._bounds is None else point.clip(*self._bounds)
        return (self._function(point) - self._value) * (length / self._step)


class Cleaned(NamedTuple):
    matrix: Array
    basis: Array  # orthonormal rows that span its range
    is_symmetric: bool


def without_noise(J: Array, noise: float, most: float = np.inf) -> Cleaned:
    """The Jacobian of a monotone function, less the part that is only error.

    A large penalty would magnify that error into a curvature along the solutions.
    """
    symmetric = (J + J.T) / 2
    if np.linalg.norm(J - symmetric) <= max(10 * noise, _NEARLY_SYMMETRIC * np.linalg.norm(J)):
        values, vectors = np.linalg.eigh(symmetric)
        basis = vectors[:, (kept := values > max(noise, -2 * values[0]))].T
        return Cleaned((basis.T * values[kept].clip(max=most)) @ basis, basis, True)
    from scipy.linalg import svd

    left, values, right = svd(J, lapack_driver="gesvd")  # the default does not always converge on singular matrices
    kept = values > noise
    return Cleaned((left[:, kept] * values[kept]) @ right[kept], left[:, kept].T, False)
