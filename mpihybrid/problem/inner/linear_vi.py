"""Monotone affine variational inequalities over a polyhedron: ⟨H u + f, v − u⟩ ≥ 0 for all its points v.

H is dense or sparse, in flattened coordinates, and of norm about 1. PIQP takes most sparse symmetric ones. The rest
need an interior-point method of our own: QP libraries want symmetry, and DAQP's method for the general case fails on
the nearly skew matrices of games.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import EPS, Array, Indices, Matrix, is_sparse, largest
from ...base.pacing import noted, pulse, remembered
from ...base.stoppable import dense_solver
from ...projection.cuts import dense
from ...projection.interior import quadratic_by_piqp
from ...projection.ordering import sparse_solver
from ...sets.base import Region

SOLVED = 200 * EPS  # of the size of the numbers
_RIDGE = 1e-13  # keeps singular matrices and dependent rows solvable; refinement undoes it
_WARM_PIVOTS, _POLISHING_PIVOTS, _STEPS = 6, 4, 80
_PIQP_UNKNOWNS = 3000  # over a box with more, SuperLU's supernodes make our own method the quicker
_POLISH_FROM = 1e-7  # the distance from complementarity at which the binding limits can usually be told


class Limits(NamedTuple):
    """lower ≤ (A u, u) ≤ upper."""

    A: Matrix
    lower: Array
    upper: Array

    @classmethod
    def of(cls, region: Region) -> "Limits":
        d, rows = region.space.dimension, region.rows
        lower, upper = region.bounds or (np.full(d, -np.inf), np.full(d, np.inf))
        if rows is None:
            return cls(np.empty((0, d)), lower, upper)
        return cls(rows.normals, np.r_[rows.facts["lower"], lower], np.r_[rows.facts["upper"], upper])

    def values(self, u: Array) -> Array:
        return np.concatenate((self.A @ u, u))

    def pull(self, multipliers: Array) -> Array:
        rows = self.A.shape[0]
        return self.A.T @ multipliers[:rows] + multipliers[rows:]

    def of_box(self, columns: Indices) -> "Limits":
        return Limits(np.empty((0, len(columns))), self.lower[columns], self.upper[columns])


class Solution(NamedTuple):
    u: Array
    multipliers: Array  # of the rows and then the bounds; positive at an upper limit
    error: float  # in the optimality conditions, relative to the size of the numbers


def solve(H: Matrix, f: Array, limits: Limits, near: Array, warm: bool = False) -> Solution:
    """With `warm`, the limits that bind at `near` are a good guess."""
    if is_sparse(H):
        from scipy.sparse import csr_array

        H, limits = csr_array(H), limits._replace(A=csr_array(limits.A))
    else:
        limits = limits._replace(A=dense(limits.A))
    problem = _Inequality(H, f, limits, near)
    with np.errstate(all="ignore"):  # a guess that fails shows as an infinite error
        return Solution(*remembered("inequality", (*problem.key, warm), lambda: problem.solve(warm)))


class _Inequality:
    def __init__(self, H: Matrix, f: Array, limits: Limits, near: Array) -> None:
        self.H, self.f, self.limits, self.near, self.rows = H, f, limits, near, limits.A.shape[0]
        values = limits.values(near)
        self.size = max(largest(near), largest(f), largest(values - values.clip(*limits[1:]))) or 1.0
        self.key = f, near, H @ np.sin(np.arange(1.0, len(f) + 1)), limits.lower, limits.upper
        self.equal = limits.lower == limits.upper

    def solve(self, warm: bool) -> Solution:
        (A, lower, upper), rows, values = self.limits, self.rows, self.limits.values(self.near)
        best = Solution(self.near, np.zeros(len(lower)), np.inf)
        if warm or (np.isinf(lower) & np.isinf(upper) | self.equal).all():
            close = 1e-12 * self.size
            best = self._pivot(best, values <= lower + close, values >= upper - close, _WARM_PIVOTS)
        suits_piqp = is_sparse(self.H) and (rows or len(self.f) <= _PIQP_UNKNOWNS)
        if best.error > SOLVED and suits_piqp and abs(self.H - self.H.T).max() <= 4 * EPS:
            limits = A, lower[:rows], upper[:rows], (lower[rows:], upper[rows:])
            found = remembered("piqp", self.key, lambda: quadratic_by_piqp(self.H, self.f, *limits, self.size))
            best = min(best, self._polish(self._judged(*found)), key=lambda one: one.error)
        return best if best.error <= SOLVED else min(best, self._interior(), key=lambda one: one.error)

    def _judged(self, u: Array, multipliers: Array) -> Solution:
        values, imbalance = self.limits.values(u), self.H @ u + self.f + self.limits.pull(multipliers)
        error = max(largest(imbalance), largest(values - (values + multipliers).clip(*self.limits[1:])))
        size = max(largest(u), largest(self.f), largest(self.near)) or 1.0
        return Solution(u, multipliers, error / size if np.isfinite(error + size) else np.inf)

    def _polish(self, rough: Solution) -> Solution:
        if not np.isfinite(rough.error):
            return rough
        shifted = self.limits.values(rough.u) + rough.multipliers
        return self._pivot(rough, shifted < self.limits.lower, shifted > self.limits.upper, _POLISHING_PIVOTS)

    def _pivot(self, best: Solution, low: Any, high: Any, pivots: int) -> Solution:
        """Hold the limits that seem to bind, solve for the rest, and correct the guess. It may cycle, so it stops."""
        found = best
        for _ in range(pivots):
            inputs = *self.key, low, high, found.u
            found = Solution(*remembered("pivot", inputs, partial(self._held_at, found, low, high)))
            best = min(best, found, key=lambda one: one.error)
            if not SOLVED < found.error < np.inf:
                break
            shifted = self.limits.values(found.u) + found.multipliers
            low, high = shifted < self.limits.lower, shifted > self.limits.upper
        return best

    def _held_at(self, start: Solution, low: Any, high: Any) -> Solution:
        (A, lower, upper), rows, held = self.limits, self.rows, low | high | self.equal
        wanted, active, free = np.where(low, lower, upper), held[:rows].nonzero()[0], (~held[rows:]).nonzero()[0]
        u, prices, B = np.where(held[rows:], wanted[rows:], start.u), start.multipliers[active], A[active]
        solve = _factorized(self.H[free][:, free], np.full(len(free), _RIDGE), B[:, free], np.full(len(active), _RIDGE))
        for _ in range(3):
            change = solve(np.concatenate(((self.H @ u + self.f + B.T @ prices)[free], B @ u - wanted[active])))
            u[free], prices = u[free] - change[: len(free)], prices - change[len(free) :]
        multipliers = np.concatenate((np.zeros(rows), -(self.H @ u + self.f + B.T @ prices) * held[rows:]))
        multipliers[active] = prices
        return self._judged(u, multipliers)

    def _interior(self) -> Solution:
        """Mehrotra's method, with one slack and one price for each finite limit."""
        limits, size, count = self.limits, self.size, len(self.equal)
        above, below = (np.flatnonzero(np.isfinite(limit) & ~self.equal) for limit in (limits.upper, limits.lower))
        places, signs = np.r_[above, below], np.repeat([1.0, -1.0], [len(above), len(below)])
        bounds, equal = np.r_[limits.upper[above], -limits.lower[below]], self.equal.nonzero()[0]

        def spread(sided: Array, on_equal: Any = 0.0) -> Array:
            whole = np.bincount(places, sided, count).astype(float)
            whole[equal] = on_equal
            return whole

        best = Solution(self.near, np.zeros(count), np.inf)
        with noted("interior point", *self.key) as note:
            slack = np.maximum(bounds - signs * limits.values(self.near)[places], size / 10)
            start = 0, self.near, np.zeros(len(equal)), slack, size**2 / 100 / slack, _POLISH_FROM, *best
            first, u, free_prices, slack, prices, polish_at, *kept = note.value or start
            best = Solution(*kept)
            for step in range(first, _STEPS if len(places) else 0):
                note.keep(step, u, free_prices, slack, prices, polish_at, *best)
                multipliers = spread(signs * prices, free_prices)
                here, gap = self._judged(u, multipliers), prices @ slack / len(slack)
                best = min(best, here, key=lambda one: one.error)
                if (spent := gap <= (100 * EPS * size) ** 2) or min(here.error, gap**0.5 / size) <= polish_at:
                    best, polish_at = min(best, self._polish(here), key=lambda one: one.error), polish_at / 100
                if best.error <= SOLVED or spent or not largest(u) < size / EPS:
                    break
                values = limits.values(u)
                dual, primal = self.H @ u + self.f + limits.pull(multipliers), signs * values[places] + slack - bounds
                weights = spread(prices / slack, 1 / _RIDGE)
                solve, goal = self._newton_system(weights), np.zeros(len(slack))
                for _ in ("predictor", "corrector"):
                    shift = (goal + prices * primal) / slack - prices
                    du, change = solve(dual, spread(signs * shift, (values[equal] - limits.upper[equal]) / _RIDGE))
                    moved = signs * limits.values(du)[places]
                    dslack, dprices = -primal - moved, shift + prices / slack * moved
                    length = 1 / max(1.0, 1.005 * (-dslack / slack).max(), 1.005 * (-dprices / prices).max())
                    shrinkage = min(1.0, (slack + length * dslack) @ (prices + length * dprices) / (prices @ slack))
                    goal = max(shrinkage**3, 1e-4) * gap - length * dslack * dprices
                if not np.isfinite(length + largest(du)):
                    break
                u, free_prices = u + length * du, free_prices + length * change[equal]
                slack, prices = slack + length * dslack, prices + length * dprices
        return best

    def _newton_system(self, weights: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
        """Solves H du + pull(change) = −dual with change = shift + weights · values(du).

        Heavy rows stay rows of their own, since adding them to H would swamp it.
        """
        A, rows, H = self.limits.A, self.rows, self.H
        heavy: Any = weights[:rows] > (0 if is_sparse(H) else 1)
        if not is_sparse(H) and not heavy.all():
            H = H + (A[~heavy].T * weights[:rows][~heavy]) @ A[~heavy]
        heavy = heavy.nonzero()[0]
        factorized = _factorized(H, weights[rows:] + _RIDGE, A[heavy], np.maximum(1 / weights[heavy], _RIDGE))

        def solve(dual: Array, shift: Array) -> tuple[Array, Array]:
            light = shift.copy()
            light[heavy] = 0
            found = factorized(np.concatenate((-dual - self.limits.pull(light), -shift[heavy] / weights[heavy])))
            du = found[: len(dual)]
            change = shift + weights * self.limits.values(du)
            change[heavy] = found[len(dual) :]
            return du, change

        return solve


def _factorized(H: Matrix, diagonal: Array, A: Matrix, softness: Array) -> Callable[[Array], Array]:
    """The solver for [[H + diagonal, Aᵀ], [A, −softness]]. A singular one gives NaN."""
    pulse()
    if not len(diagonal) + len(softness):
        return lambda b: b
    if is_sparse(H):
        from scipy import sparse

        system = H + sparse.diags_array(diagonal)
        if len(softness):
            system = sparse.block_array([[system, A.T], [A, -sparse.diags_array(softness)]])
        try:  # a monotone matrix needs little pivoting, which would spoil the ordering
            threshold = 1e-3 if len(softness) else 1e-6
            return sparse_solver(system, threshold)
        except RuntimeError:
            return lambda b: b * np.nan
    system = np.block([[H, A.T], [A, np.zeros((len(A), len(A)))]]) if len(A) else H.copy()
    system.flat[:: len(system) + 1] += np.concatenate((diagonal, -softness))
    if len(system) <= 50:  # not worth loading SciPy for
        return lambda b: _solve_or_nan(system, b)
    return dense_solver(system)


def _solve_or_nan(system: Array, b: Array) -> Any:
    try:
        return np.linalg.solve(system, b)
    except np.linalg.LinAlgError:
        return b * np.nan
