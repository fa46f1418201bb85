"""Corrects a projection in which some rows involve only numbers far smaller than the largest.

Solvers' tolerances follow the largest numbers. So the correction is solved for by itself, at its own scale.
"""

from contextlib import suppress

import numpy as np

from ..base.arrays import EPS, Array, highest, largest
from ..base.errors import Infeasible, Stalled
from .cuts import Cuts
from .pool import Pool
from .program import Bounds

_FAR = 1e7  # times the violation: a limit so far away would only spoil the solver's scaling
_FINE_ENOUGH = 1e-4  # of the correction
_FIRM = 1e4  # times the violation: a limit with so large a multiplier goes on binding


def refined(pool: Pool, u: Array) -> Array:
    (A, facts), bounds = pool.cuts, pool.bounds
    u = u if bounds is None else u.clip(*bounds)
    values, rounding = A @ u, 4 * EPS * (abs(A) @ np.abs(u))
    lower, upper = facts["lower"] - values, facts["upper"] - values
    violations = np.maximum(lower, -upper)
    if not (size := highest(violations[violations > rounding])):
        return u
    # What rounding can explain is left alone, since dependent rows would disagree by that much.
    settled = violations <= rounding
    lower, upper = np.where(settled, lower.clip(max=0), lower), np.where(settled, upper.clip(0), upper)
    limits = (
        np.r_[lower, [] if bounds is None else bounds.lower - u],
        np.r_[upper, [] if bounds is None else bounds.upper - u],
    )
    multipliers, rows = np.r_[facts["multiplier"], pool.bound_multipliers], len(facts)
    firm = np.abs(multipliers) > _FIRM * size
    # Holding the firm limits keeps x optimal. If that leaves no room, x is at least moved the least way to feasible.
    for held, weak in ((firm, np.where(firm, 0, multipliers)), (np.zeros_like(firm), 0 * multipliers)):
        place, own = np.clip(0, *limits), facts.copy()
        low = np.where(held, place, np.where(limits[0] < -_FAR * size, -np.inf, limits[0]))
        high = np.where(held, place, np.where(limits[1] > _FAR * size, np.inf, limits[1]))
        own["lower"], own["upper"], own["multiplier"], own["used"] = low[:rows], high[:rows], weak[:rows], 0
        near = np.flatnonzero(np.isfinite(low[:rows]) | np.isfinite(high[:rows]))
        finer = Pool(
            pool.dimension, None if bounds is None else Bounds(low[rows:], high[rows:]), pool.sparse, pool.fills_in
        )
        finer.replace(Cuts(A, own).take(near))
        finer.proves, finer.tolerance = False, _FINE_ENOUGH
        target = A.T @ weak[:rows] + (0 if bounds is None else weak[rows:])
        with suppress(Stalled, Infeasible):  # rows held as equalities may conflict, which says nothing of F
            correction = finer.project(target, max(size, largest(target)), size)
            multipliers = multipliers - weak
            multipliers[near] += finer.cuts.facts["multiplier"]
            facts["multiplier"], pool.bound_multipliers = (
                multipliers[:rows],
                multipliers[rows:] + finer.bound_multipliers,
            )
            return u + correction
    return u
