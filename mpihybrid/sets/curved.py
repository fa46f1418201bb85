"""How a set that is not a polyhedron serves as the domain."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arrays import EPS, Array
from ..base.errors import Infeasible
from ..projection.cuts import DOMAIN, of_pull, supporting
from ..projection.pool import Pool
from ..projection.program import EXACT
from ..projection.pull import Blocks, Pull
from ..projection.settling import settle
from .base import Region

_MOST_ROUNDS, _CYCLES = 40, 2000
_FEW_UNKNOWNS, _TANGENT_ROUNDS = 20, 10  # in so few unknowns, some plain tangents are cheaper than settling
# Of the newest cuts' depth: how nearly the accelerated and the printed methods meet the set.
_LOOSE, _TIGHT = 1e-2, 1e-6


class Curved(Region):
    """A set that is known only by its projection."""

    polyhedral = False

    def tidy(self, x: Array) -> Array:
        return self.project_one(x)

    def nearest(self, pool: Pool, target: Array, scale: float, depth: float, loose: bool) -> Array:
        """Add the set's own supporting half-spaces, made where it pulls, until the projection lies in it."""
        space, goal, unsettled = self.space, max(EXACT * scale, depth * (_LOOSE if loose else _TIGHT)), 0.0
        tangents = _TANGENT_ROUNDS if space.dimension <= _FEW_UNKNOWNS else 0
        for attempt in range(_MOST_ROUNDS):
            u = pool.project(target, scale, depth, loose)
            x = space.unflatten(u)
            inside = self.project_one(x)
            gap = space.norm(x - inside)
            if gap <= goal or (attempt > tangents and unsettled > gap / 10):
                break
            if attempt < tangents:
                pool.add(
                    supporting(space, inside, (x - inside)[None], 0.0, 4 * EPS * space.norm(x), np.array([DOMAIN]))
                )
            else:
                unsettled = self._settle(pool, target, scale, max(EXACT * scale, 1e-4 * min(goal, gap)))
        pool.error = max(pool.error, gap)
        return u

    def _settle(self, pool: Pool, target: Array, scale: float, goal: float) -> float:
        rest, start = pool.without([DOMAIN]), pool.pull_of(DOMAIN)

        def update(_: Sequence[int], u: Array, duals: list[Any], step: float) -> list[Pull]:
            return [self.pull(u, duals[0], step)]

        def base(s: Array) -> tuple[Array, float]:
            return rest.project(s, max(scale, float(np.abs(s).max())), scale, loose=False), rest.blur()

        found = settle(target, Blocks(update, base, rest), [Pull(start, start)], goal, _CYCLES)
        assert found is not None
        if found.conflict:
            raise Infeasible(sorted({DOMAIN, *rest.binding()}))
        pool.supersede([DOMAIN], of_pull(found.pulls[0], math.sqrt(found.move * scale), DOMAIN))
        return found.move
