"""Gives smooth members their full digits. At the answer, each needs only its tangent there.

So the answer is a fixed point of z ↦ the projection of x0 onto the tangents at z, and Anderson's method finds it in a
few steps. Tangents at the iterates alone leave an error of the square root of the residual.
"""

from collections.abc import Callable
from functools import cache

import numpy as np

from ..base.anderson import fixed_points
from ..base.arrays import Array, Indices
from ..methods.step import Step
from ..parallel.instance import Instance
from ..projection.cuts import Cuts, no_cuts, stack
from .outer import OuterSet
from .pulls import deepest_of_others, joins_pulls
from .stopping import State

_STEPS, _DOUBLINGS = 8, 3  # in the first iteration; they double with each of the next few
_SHARE_OF_OTHERS = 0.1  # while other members still cut deep, more accuracy would be thrown away
_NEARLY_DONE = 1e3  # times the allowed move: from there on, the last digits are worth a try in every iteration
_KINKED = 0.3  # if so much of the first move is left, the members are not smooth here, and there is no more to gain


class Tangents:
    costly = False

    def __init__(self, instance: Instance, outer: Callable[[], OuterSet]) -> None:
        self._instance, self._outer, self._ranks = instance, outer, instance.ranks
        self.families = [family for family in instance.families if family.smooth and not joins_pulls(family, instance)]

    def refine(self, state: State, x: Array, step: Step, r: float, allowed: float) -> tuple[Array, float] | None:
        """A better x_{n+1} than x, and how unsettled it still is."""
        n, before = state.n - state.began, state.x
        if state.is_paused("tangents") and step.residual > _NEARLY_DONE * allowed:
            return None
        instance, ranks, space = self._instance, self._ranks, self._instance.space
        members, outward, others = ranks.on_root(lambda: self._choose(before, step))
        if not len(members):
            return None
        goal, seen = max(allowed / 10, _SHARE_OF_OTHERS * others), list[tuple[float, Cuts]]()
        rest = cache(lambda: self._outer().rest(members.tolist()))  # for rank 0

        def projected(z: Array) -> Array:
            mine = ranks.together(lambda: self._tangents(instance.region.project_one(z), members, outward))
            cuts = _in_order([batch for part in ranks.gather(mine) for batch in part], space.dimension)
            found = space.unflatten(ranks.on_root(lambda: rest().project_with(cuts, self._outer().pool.cuts)))
            seen.append((space.norm(found - z), cuts))
            seen[1:] = [min(seen, key=lambda attempt: attempt[0])]
            return found

        if space.norm((first := projected(x)) - x) > goal:
            # Where the pulls are long beside the radii of curvature, a whole step would overshoot.
            share = min(1.0, space.norm(first - x) / max(space.norm(projected(first) - 2 * first + x), goal))
            fixed_points(
                space,
                lambda Z, _: Z + share * (projected(Z[0]) - Z),
                (x + share * (first - x))[None],
                _STEPS << min(n, _DOUBLINGS),
                lambda *_: np.array([share * goal]),
            )
        left, cuts = seen[-1]
        kinked = left > goal and left >= _KINKED * seen[0][0]
        state.note_attempt("tangents", kinked)
        return ranks.on_root(lambda: self._hand_over(cuts, 0.0 if kinked else left))

    def _choose(self, before: Array, step: Step) -> tuple[Indices, Array, float]:
        """The smooth members that bind, with the directions of their pulls, and how deep the others cut."""
        outer, facts = self._outer(), self._outer().pool.cuts.facts
        smooth = np.zeros(len(facts), bool)
        for family in self.families:
            smooth |= family.includes(facts["member"])
        rows = np.flatnonzero(smooth & (facts["multiplier"] > 0))
        members, last = np.unique(facts["member"][rows[::-1]], return_index=True)
        outward = self._instance.space.unflatten(stack([outer.pool.cuts.take(rows[::-1][last])], sparse=False).normals)
        return members, outward, deepest_of_others(step, self._instance.space.flatten(before), members.tolist())

    def _tangents(self, z: Array, members: Indices, outward: Array) -> list[Cuts]:
        found = []
        for family in self.families:
            mine = family.includes(members, here=True)
            found += [family.tangents(z, members[mine] - family.first, outward[mine])] if mine.any() else []
        return found

    def _hand_over(self, cuts: Cuts, unsettled: float) -> tuple[Array, float] | None:
        if not len(cuts.facts):
            return None
        outer = self._outer()
        return outer.supersede(cuts.facts["member"].tolist(), [cuts]), max(outer.unsettled(), unsettled)


def _in_order(batches: list[Cuts], dimension: int) -> Cuts:
    cuts = stack([no_cuts(dimension), *batches], sparse=False)
    return cuts.take(np.argsort(cuts.facts["member"], kind="stable"))
