"""Proves that sets which are known only by their projections have no common point."""

import math

import numpy as np

from ..base.arrays import EPS, Array
from ..base.extrapolation import DAMPING
from ..base.pacing import noted
from .pull import Blocks, Pull

# The proof must rule out all points within this many times the size of the numbers. Inexact projections cannot reach
# as far, however wide the gap is.
_HORIZON, _NOISY_HORIZON = 1e5, 100
_CANCELLATION = 1e-12
_SCATTER = 30  # times the measured error of the projections, which is only a sample


def proof_of_conflict(target: Array, blocks: Blocks, pulls: list[Pull], steps: int) -> list[Pull] | None:
    """Approach the point of the base with the least sum of squared misses. There they cancel, which is a proof."""
    count, u = len(pulls), target - sum(pull.vector for pull in pulls)
    size = max(float(np.linalg.norm(target)), _sets_size(pulls))
    with noted("conflict", target, u, steps) as note:
        done, u, last, streak, first, best, *of_base = note.value or (0, u, u, 0, 0.0, math.inf)
        blocks.restore(tuple(of_base))
        for step in range(done, steps):
            note.keep(step, u, last, streak, first, best, *blocks.state())
            ahead = u + streak / (streak + DAMPING) * (u - last)
            if (misses := blocks.update(range(count), ahead, [None] * count, 1.0)) is None:
                return None
            stepped = ahead - sum(miss.vector for miss in misses) / count
            new, error = (stepped, 0.0) if blocks.base is None else blocks.base(stepped)
            streak = 0 if (ahead - new) @ (new - u) > 0 else streak + 1
            last, u = u, new
            # Adding up the half-spaces gives leftover · ‖v − u‖ ≥ gap for every common point v.
            gap, total = sum(m.vector @ u - m.limit for m in misses), sum(np.linalg.norm(m.vector) for m in misses)
            leftover, rounding = count * np.linalg.norm(ahead - u), 10 * count * EPS * np.linalg.norm(u)
            errors = sum(max(miss.error, miss.doubt) for miss in misses) + count * error
            horizon = _HORIZON if errors <= 10 * rounding else _NOISY_HORIZON
            if (
                leftover <= _CANCELLATION * total + rounding + _SCATTER * errors
                and gap > (leftover + errors) * horizon * size
            ):
                return misses
            squares = sum(float(miss.dual @ miss.dual) for miss in misses)
            first, best = first if step else squares, min(best, squares)
            if best <= 1e-4 * first:  # the sets seem to meet
                break
    return None


def _sets_size(pulls: list[Pull]) -> float:
    """How far from the origin the sets' half-spaces lie."""
    return max((abs(p.limit) / length for p in pulls if (length := float(np.linalg.norm(p.vector)))), default=0.0)
