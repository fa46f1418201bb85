"""Corrects a projection in which some rows involve only numbers far smaller than the largest.

Solvers' tolerances follow the largest numbers. So the correction is solved for by itself, at its own scale.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from ..base.arrays import EPS, Array, highest, largest
from ..base.errors import Infeasible, Stalled
from .cuts import Cuts
from .pool import Pool
from .program import Bounds

_FIRM = 1e4  # times the violation: a limit with so large a multiplier goes on binding


def refined(pool: Pool, u: Array, scale: float) -> Array:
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
    firm, own = np.abs(facts["multiplier"]) > _FIRM * size, facts.copy()
    own["lower"], own["upper"] = _held(lower, upper, firm)
    own["multiplier"] = weak = np.where(firm, 0, facts["multiplier"])
    target, firm_bounds = A.T @ weak, np.abs(pool.bound_multipliers) > _FIRM * size
    if bounds is not None:
        bounds = Bounds(*_held(bounds.lower - u, bounds.upper - u, firm_bounds))
        target += np.where(firm_bounds, 0, pool.bound_multipliers)
    finer = Pool(pool.dimension, bounds, pool.sparse, pool.fills_in)
    finer.replace(Cuts(A, own))
    finer.clock, finer.proves = pool.clock, False
    with suppress(Infeasible, Stalled):
        correction = finer.project(target, max(size, largest(target)), size)
        facts["multiplier"] = np.where(firm, facts["multiplier"], 0) + finer.cuts.facts["multiplier"]
        pool.bound_multipliers = np.where(firm_bounds, pool.bound_multipliers, 0) + finer.bound_multipliers
        return u + correction
    return u


def _held(lower: Array, upper: Array, firm: Any) -> tuple[Array, Array]:
    """Firm limits become equalities, where they are now unless that violates them."""
    place = np.clip(0, lower, upper)
    return np.where(firm, place, lower), np.where(firm, place, upper)
