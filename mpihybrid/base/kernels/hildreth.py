"""Dual coordinate ascent on sparse unit rows, with momentum from one pass to the next.

A pass works on the changes of u and of the multipliers, not on their totals. Its gain in the dual objective is then
accurate however small it is, so a pass that momentum has spoiled can be recognized and discarded.
"""

import numpy as np

from ..arrays import Array, Indices
from . import compiled
from .extremes import larger, smaller

# After k good passes the momentum is k / (k + this). Nesterov's 3 excites oscillations, since a pass is not symmetric.
_DAMPING = 8
_PATTERN, _VECTORS = "u4[::1], u4[::1], f8[::1]", "f8[::1], f8[::1], f8[::1], f8[::1]"


@compiled("f8(f8, f8, f8, f8, f8)", inline="always")
def _best_change(multiplier: float, change: float, value: float, lower: float, upper: float) -> float:
    return smaller(larger(-multiplier, change + (value - upper)), change + (value - lower))


@compiled(f"f8({_VECTORS}, f8[::1], f8[::1])", fastmath={"reassoc"})
def _gain(lower: Array, upper: Array, multipliers: Array, u: Array, changes: Array, shift: Array) -> float:
    """How far the changes lower ‖u‖²/2 + Σ multiplier × the limit at which its row binds."""
    loss = 0.0
    for row in range(len(lower)):
        multiplier, change, low, high = multipliers[row], changes[row], lower[row], upper[row]
        above = larger(change + smaller(multiplier, 0.0), -larger(multiplier, 0.0))
        below = smaller(change + larger(multiplier, 0.0), -smaller(multiplier, 0.0))
        loss += above * (high if above else 0.0) + below * (low if below else 0.0)
    for k in range(len(u)):
        loss += shift[k] * (u[k] + shift[k] / 2)
    return -loss


@compiled(f"f8({_PATTERN}, {_VECTORS}, i8, f8)")
def ascend(
    starts: Indices,
    columns: Indices,
    entries: Array,
    lower: Array,
    upper: Array,
    multipliers: Array,
    u: Array,
    passes: int,
    goal: float,
) -> float:
    """Update u and the multipliers until a pass moves none by more than `goal`. Returns its largest move."""
    changes, shift, one = np.zeros(len(lower)), np.zeros(len(u)), np.uint32(1)
    last_move, streak, momentum = np.inf, 0, 0.0
    for _ in range(passes):
        move = 0.0
        for row in range(len(lower)):
            start, stop, old = starts[row], starts[row + 1], momentum * changes[row]
            if stop - start == 3:  # triangles; written out, they skip the loops' overhead
                i, j, k = columns[start], columns[start + one], columns[start + one + one]
                p, q, r = entries[start], entries[start + one], entries[start + one + one]
                x, y, z = shift[i], shift[j], shift[k]
                value = p * (u[i] + x) + q * (u[j] + y) + r * (u[k] + z)
                new = _best_change(multipliers[row], old, value, lower[row], upper[row])
                shift[i], shift[j], shift[k] = x - (new - old) * p, y - (new - old) * q, z - (new - old) * r
            else:
                value = 0.0
                for entry in range(start, stop):
                    value += entries[entry] * (u[columns[entry]] + shift[columns[entry]])
                new = _best_change(multipliers[row], old, value, lower[row], upper[row])
                for entry in range(start, stop):
                    shift[columns[entry]] -= (new - old) * entries[entry]
            changes[row], move = new, larger(move, abs(new - old))
        if streak and _gain(lower, upper, multipliers, u, changes, shift) <= 0:
            streak, momentum, shift[:] = 0, 0.0, 0.0
            continue
        last_move, streak = move, streak + 1
        momentum = streak / (streak + _DAMPING)
        for row in range(len(lower)):
            multipliers[row] += changes[row]
        for column in range(len(u)):
            u[column] += shift[column]
            shift[column] *= momentum
        if move <= goal:
            break
    return last_move
