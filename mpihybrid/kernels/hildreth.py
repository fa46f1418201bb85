"""Dual coordinate ascent on sparse unit rows."""

from ..arrays import Array, Indices
from . import compiled

# Overshooting each coordinate step keeps the ascent monotone for any factor below 2, and saves passes.
_OVERSHOOT = 1.5


@compiled("f8(u4[::1], u4[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1], i8, f8)")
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
    worst = 0.0
    for _ in range(passes):
        worst = 0.0
        for row in range(len(lower)):
            value = 0.0
            for k in range(starts[row], starts[row + 1]):
                value += entries[k] * u[columns[k]]
            old = multipliers[row]
            new = max(old + _OVERSHOOT * (value - upper[row]), 0.0) + min(old + _OVERSHOOT * (value - lower[row]), 0.0)
            change = new - old
            multipliers[row] = new
            worst = max(worst, abs(change))
            for k in range(starts[row], starts[row + 1]):
                u[columns[k]] -= change * entries[k]
        if worst <= goal:
            break
    return worst
