"""Dual coordinate ascent on sparse unit rows."""

import numpy as np

from ..arrays import Array, Indices
from . import compiled

# Overshooting each coordinate step keeps the ascent monotone for any factor below 2, and saves passes.
_OVERSHOOT = 1.8
# Between full passes, rows that moved more than this part of the largest move get passes of their own.
_RESTLESS, _MOST_EXTRA_PASSES = 0.01, 50
_ROWS = "u4[::1], u4[::1], f8[::1], f8[::1], f8[::1], f8[::1], f8[::1]"


@compiled("f8(f8, f8, f8, f8)", inline="always")
def _next_multiplier(old: float, value: float, lower: float, upper: float) -> float:
    return max(old + _OVERSHOOT * (value - upper), 0.0) + min(old + _OVERSHOOT * (value - lower), 0.0)


@compiled(f"Tuple((f8, i8))({_ROWS}, u4[::1], u4[::1], f8)")
def _one_pass(
    starts: Indices,
    columns: Indices,
    entries: Array,
    lower: Array,
    upper: Array,
    multipliers: Array,
    u: Array,
    rows: Indices,
    restless: Indices,
    threshold: float,
) -> tuple[float, int]:
    """Returns the largest move, and how many rows it has listed in `restless` for moving more than `threshold`."""
    worst, found, one = 0.0, 0, np.uint32(1)
    for row in rows:
        start, stop, old = starts[row], starts[row + one], multipliers[row]
        if stop - start == 3:  # triangles; written out, they skip the loops' overhead
            i, j, k = columns[start], columns[start + one], columns[start + one + one]
            p, q, r = entries[start], entries[start + one], entries[start + one + one]
            x, y, z = u[i], u[j], u[k]
            new = _next_multiplier(old, p * x + q * y + r * z, lower[row], upper[row])
            u[i], u[j], u[k] = x - (new - old) * p, y - (new - old) * q, z - (new - old) * r
        else:
            value = 0.0
            for entry in range(start, stop):
                value += entries[entry] * u[columns[entry]]
            new = _next_multiplier(old, value, lower[row], upper[row])
            for entry in range(start, stop):
                u[columns[entry]] -= (new - old) * entries[entry]
        multipliers[row], restless[found] = new, row
        worst, found = max(worst, abs(new - old)), found + (abs(new - old) > threshold)
    return worst, found


@compiled(f"f8({_ROWS}, i8, f8)")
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
    problem, count = (starts, columns, entries, lower, upper, multipliers, u), len(lower)
    every, restless, unused = np.arange(count).astype(np.uint32), np.empty(count, np.uint32), np.empty(1, np.uint32)
    worst = np.inf
    for _ in range(passes):
        worst, found = _one_pass(*problem, every, restless, _RESTLESS * worst)
        if worst <= goal:
            break
        for _ in range(min(_MOST_EXTRA_PASSES, count // found) if 0 < found < count // 4 else 0):
            _one_pass(*problem, restless[:found], unused, np.inf)
    return worst
