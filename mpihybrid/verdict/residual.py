"""The residual rule: x is feasible when every member's move is small beside the numbers that the member involves."""

import math

import numpy as np

from ..base.arrays import EPS, Array, highest, largest
from ..parallel.instance import Instance
from ..problem.families.base import Call

_ROUNDING = 1e-14  # of the way from x0, which no solver can do better than
_USUAL_TOL, _LEAST_RELATIVE = 1e-8, 5e-11
_UNSIZED = 1e-3  # of the largest coordinate, or of 1: the size of a coordinate that is 0 in both x0 and x
_DUST = _USUAL_TOL * _UNSIZED
_FINE_SHARE = 0.01  # of the coordinates may be smaller by chance


class ResidualRule:
    def __init__(self, instance: Instance, tol: float) -> None:
        self._instance, self._given_tol = instance, tol
        self._x0_entries = np.abs(instance.x0)
        self._x0_size = largest(instance.x0)
        self._x0_units = np.minimum(self._x0_entries, 1.0)
        # What another solver has left of a 0 is no unit: it is below the error that a true 0 is allowed.
        self._unsized = (self._x0_entries <= _DUST * min(1.0, self._x0_size)).nonzero()[0]
        # Tiny weights shrink every length, which must not make the rule easier to meet.
        self._lightness = min(1.0, math.sqrt(instance.space.weights.sum()))
        self._rounding = min(1.0, _ROUNDING / tol) if tol else 0.0
        self._last_sweep: tuple[Array | None, float] = (None, math.nan)
        self._last_clip: tuple[Array | None, Array] = (None, instance.x0)
        self.misses_small_entries = False  # the last point passed as a whole, but not in some member's smaller numbers

    def sizes(self, x: Array) -> Array:
        """The size of each coordinate. It is that of x, unless x has all but vanished there.

        Then x0 gives the unit, but no more than 1, since a far x0 must not excuse a rough answer.
        """
        sizes = np.maximum(np.abs(x), self._x0_units)
        if self._x0_size > 1:
            sizes = np.maximum(sizes, self._rounding * np.abs(x - self._instance.x0))
        return self._with_unsized(sizes, min(1.0, highest(sizes)))

    def _with_unsized(self, sizes: Array, unit: float) -> Array:
        if len(self._unsized):
            sizes[self._unsized] = sizes[self._unsized].clip(_UNSIZED * unit)
        return sizes

    def _tol(self, size: float, after_stall: bool) -> float:
        """A tol too small to be relative was chosen for tiny numbers, as an absolute one. It then asks for no more."""
        tol = self._given_tol
        if size and (after_stall or tol < _LEAST_RELATIVE):
            return max(tol, min(_USUAL_TOL, tol / size))
        return tol

    def _allowed(self, sizes: Array, after_stall: bool = False) -> float:
        size = highest(sizes)
        return self._tol(size, after_stall) * self._lightness * size

    def allowed(self, x: Array) -> float:
        """The longest move that any member may make."""
        return self._allowed(self.sizes(x))

    def finest(self, x: Array) -> float:
        """What inner solvers should aim for, within the digits that the members' functions have."""
        sizes = self.sizes(x)
        attainable = (self._instance.traits.precision - EPS) / 100 * highest(sizes)
        if self.misses_small_entries:
            sizes = np.quantile(sizes, [_FINE_SHARE]) / 10
        return max(attainable, self._allowed(sizes))

    def residual(self, x: Array, r: float) -> float:
        """From a sweep of every member at x, unless one has just been made."""
        if not _is_same(self._last_sweep[0], x):
            self.record_sweep(x, self._instance.residual(x, r))
        return self._last_sweep[1]

    def record_sweep(self, x: Array, residual: float) -> None:
        self._last_sweep = x, residual

    def holds(self, x: Array, projection_error: float, r: float) -> bool:
        return self._holds(x, projection_error, r, self.sizes(x), after_stall=False)

    def holds_after_stall(self, x: Array, projection_error: float, r: float) -> bool:
        """In the units of x0, however large they are. Where x0 is 0, and x is 0 but for rounding, the unit is 1e-3."""
        sizes = np.maximum(np.abs(x), self._x0_entries)
        has_unit = self._x0_size or highest(sizes) > _ROUNDING
        sizes = self._with_unsized(sizes, highest(sizes) if has_unit else _UNSIZED)
        # Rows that share unknowns pass on the rounding of the largest numbers to the smallest.
        least = min(_ROUNDING / _USUAL_TOL * highest(sizes), _UNSIZED * min(1.0, highest(sizes)))
        return self._holds(x, projection_error, r, sizes.clip(least), after_stall=True)

    def _holds(self, x: Array, projection_error: float, r: float, sizes: Array, after_stall: bool) -> bool:
        self.misses_small_entries = False
        residual = self.residual(x, r)
        tol = self._tol(highest(sizes), after_stall)
        if max(residual, projection_error) > self._allowed(sizes, after_stall):
            return False
        sizes = self._instance.space.flatten(sizes)
        harmless = tol * sizes.min()
        if residual > harmless:
            worst = self._instance.most(lambda family: family.relative_move(x, sizes, harmless, Call(r)))
            self.misses_small_entries = worst > tol
        return not self.misses_small_entries

    def within_bounds(self, x: Array) -> Array:
        """x within the bounds of every set, exactly, so that a probability is never −4e-16. It may be x itself."""
        if not _is_same(self._last_clip[0], x):
            self._last_clip = x, self._instance.within_bounds(x)
        return x if _is_same(self._last_clip[1], x) else self._last_clip[1]


def _is_same(known: Array | None, x: Array) -> bool:
    """By value, since what is one array on rank 0 may be two copies elsewhere, and all ranks must decide alike."""
    return known is x or (known is not None and np.array_equal(known, x))
