"""Proves from the members' misses at one point that they have no point in common.

Each miss is normal to a half-space that contains its member's set. Where the misses add up to next to nothing, or to a
force that the domain takes, the sum of those half-spaces lies beyond any sensible distance.
"""

import math

import numpy as np

from ..base.arrays import EPS, Array, largest
from ..parallel.instance import Instance
from ..parallel.misses import MissSums
from ..problem.families.base import Call
from ..projection.cuts import DOMAIN
from ..projection.farkas import HORIZON

_REAL_MISS = 1e-7  # of the furthest; a smaller one may be rounding


def conflict_at(instance: Instance, x: Array) -> list[int]:
    """Members that cannot all hold, or none without a proof. Every member must have a projection."""
    space, ranks = instance.space, instance.ranks
    u = space.flatten(x)
    force, square = MissSums(instance, u)(u)
    held = ranks.on_root(lambda: instance.region.miss(u - force))
    step = force + held
    # Every point of F is at least gain / ‖step‖ from u − step.
    gain = square - float(force @ step)
    rounding = 4 * EPS * float(np.linalg.norm(u) + math.sqrt(square * instance.mappings.size)) + instance.traits.noise
    size = max(largest(u), largest(instance.target), math.sqrt(square))
    if not gain > HORIZON * size * (float(np.linalg.norm(step)) + rounding):
        return []
    floor = _REAL_MISS * instance.residual(x, 1.0)

    def missing() -> dict[int, None]:
        rankings = [(family.first, family.furthest(x, x, family.size + 1, Call(1.0))) for family in instance.families]
        return {first + k: None for first, found in rankings for k in found.members[found.distances > floor].tolist()}

    return sorted(ranks.everyones(missing)) + [DOMAIN] * bool(held.any())
