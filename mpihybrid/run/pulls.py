"""Cuts where the members pull: chooses a few rich members, settles their pulls over the ranks, and hands C_n the cuts.

Every rank runs the same ascent on the same numbers. Only the members' projections, and rank 0's onto the rest of C_n,
are made in one place and shared.
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..base.arrays import Array, highest
from ..base.errors import Infeasible
from ..methods.step import Step
from ..parallel.instance import Instance
from ..problem.families.abilities import Able, Settling
from ..problem.families.base import Call
from ..projection.binding import binding_members
from ..projection.cuts import of_pull
from ..projection.pull import Blocks, Pull
from ..projection.settling import IN_TURN, Settled, settle
from ..sets.base import Region
from .outer import OuterSet
from .stopping import State

T = TypeVar("T")

_MOST_MEMBERS, _MOST_ENTRIES = 64, 2**26  # of a group; every rank holds a few copies of its pulls
_MOST_COSTLY = 4
# Cycles in the first iteration. They double with each, up to a point, so that sweeps and checkpoints still come.
_CYCLES = {Settling.COSTLY: 2, Settling.IF_PROJECTION: 500, Settling.ALWAYS: 4000}
_DOUBLINGS = 5
_SHARE_OF_TOLERANCE = 0.4  # the projection onto the new cuts may undo a little of the settling
_SHARE_OF_OTHERS = 1e-3  # while other members still cut deep, more accuracy would be thrown away
_SHARE_OF_RESIDUAL = 1e-2  # each settling must gain at least this much


class _Group(NamedTuple):
    members: list[int]
    held: list[Array]  # their pulls in C_n
    duals: list[Array | None]
    others: float  # how deep the other members cut in this iteration
    alone: bool  # no other member has a cut


def joins_pulls(family: Able, instance: Instance) -> bool:
    """Smooth members are settled by their tangents, unless there are sets that they should be settled with."""
    return family.smooth and family.projects and any(other.settling == Settling.ALWAYS for other in instance.families)


class Pulls:
    def __init__(self, instance: Instance, outer: Callable[[], OuterSet]) -> None:
        self._instance, self._outer, self._ranks = instance, outer, instance.ranks
        self._leaders = [family for family in instance.families if family.settling]
        self.families = [family for family in instance.families if family.settling or joins_pulls(family, instance)]
        self.costly = any(family.settling == Settling.COSTLY for family in self.families)

    def refine(self, state: State, x: Array, step: Step, r: float, allowed: float) -> tuple[Array, float] | None:
        """A better x_{n+1} than x, and how unsettled it still is."""
        n, before = state.n - state.began, state.x
        if state.is_paused("pulls"):
            return x, max(step.residual / _SHARE_OF_RESIDUAL, self._ranks.on_root(lambda: self._outer().unsettled()))
        instance, ranks, call = self._instance, self._ranks, Call(r, residual=step.residual, n=n, near=x)
        group, u = ranks.on_root(lambda: self._choose(before, step)), instance.space.flatten(x)
        opened = self._each(group.members, lambda f, m, k: f.first_pull(m, u, group.held[k], group.duals[k], call))
        # A set with a direct projection goes first, since its step is exact.
        ready = sorted(
            (o.pull.dual is not o.pull.vector, m, o) for m, o in zip(group.members, opened, strict=True) if o
        )
        if not ready:
            return None
        members, stretches = [member for _, member, _ in ready], [opening.stretch for *_, opening in ready]
        kinds = [instance.family_of(member).settling or Settling.ALWAYS for member in members]
        if len(members) < len(group.members):
            group = group._replace(others=max(group.others, step.residual), alone=False)

        def update(numbers: Sequence[int], u: Array, duals: list[Any], length: float) -> list[Pull] | None:
            chosen = [members[k] for k in numbers]
            found = self._each(chosen, lambda f, m, k: f.pull(m, u, duals[k], length, stretches[numbers[k]], call))
            return None if any(pull is None for pull in found) else found  # type: ignore[return-value]

        within_domain = all(instance.family_of(member).role == "equilibria" for member in members)
        needs_base = not (group.alone and (within_domain or type(instance.region) is Region))
        rest = cache(lambda: self._outer().rest(members, group.alone))  # for rank 0
        base = (lambda s: ranks.on_root(lambda: rest().project(s))) if needs_base else None
        goal = min(
            _SHARE_OF_RESIDUAL * (step.residual or allowed),
            max(_SHARE_OF_TOLERANCE * allowed, _SHARE_OF_OTHERS * group.others),
        )
        cycles = _CYCLES[min(kinds)] << min(n, _DOUBLINGS)
        target = instance.space.flatten(instance.x0)
        blocks = Blocks(update, base, rest().pool if ranks.is_root else None)
        found = settle(target, blocks, [opening.pull for *_, opening in ready], goal, cycles)
        if found is None:
            return None
        if found.conflict:
            guilty = {member for member, pull in zip(members, found.pulls, strict=True) if pull.vector.any()}
            raise Infeasible(sorted(guilty | ranks.on_root(lambda: rest().at_fault())))
        pulls: Sequence[Pull | None] = found.pulls
        if Settling.IF_PROJECTION in kinds:
            u = target - sum(pull.vector for pull in found.pulls)
            u = u if base is None else base(u)[0]
            pulls = self._each(members, lambda f, m, k: f.confirmed(m, u, found.pulls[k], stretches[k], call))
        doubt = max(found.move, group.others, allowed)
        # On curved sets the answer lies some √(doubt · size) away. While x still moves far, it may be as far again.
        lever = 2 * math.sqrt(doubt * (instance.space.norm(x) + doubt))
        lever += instance.space.norm(x - before) * (Settling.IF_PROJECTION in kinds and Settling.COSTLY not in kinds)
        gives_way, move = found.crawls and Settling.COSTLY not in kinds, found.move
        if gives_way:  # plain cuts must do it for a while, and to more digits
            move = min(move, step.residual / _SHARE_OF_RESIDUAL)
        state.note_attempt("pulls", gives_way)
        return ranks.on_root(lambda: self._hand_over(members, pulls, found._replace(move=move), lever))

    def _each(self, members: list[int], work: Callable[[Able, int, int], T]) -> list[T]:
        """work(family, member within it, position in the list), on the rank that holds each member."""

        def mine() -> dict[int, T]:
            held = ((k, self._instance.family_of(member), member) for k, member in enumerate(members))
            return {k: work(f, member - f.first, k) for k, f, member in held if f.includes(member, here=True)}

        found = self._ranks.everyones(mine) if members else {}
        return [found[k] for k in range(len(members))]

    def _choose(self, before: Array, step: Step) -> _Group:
        """The members that bind, strongest first. Where there are only a few sets, all of them."""
        outer, space = self._outer(), self._instance.space
        binding, chosen = binding_members(outer.pool.cuts)[0], list[int]()
        room = min(_MOST_MEMBERS, max(IN_TURN, _MOST_ENTRIES // space.dimension))
        few = sum(family.size for family in self._leaders) <= IN_TURN
        for family in self.families:
            own = binding[family.includes(binding)].tolist()
            if few and family.settling:
                own = list(range(family.first, family.first + family.size))
            chosen += own[: _MOST_COSTLY if family.settling == Settling.COSTLY else room]
        chosen = sorted(chosen[:room])
        u = space.flatten(before)
        others = deepest_of_others(step, u, chosen)
        held = [outer.pool.pull_of(member) for member in chosen]
        alone = bool(chosen) and not outer.has_others(chosen)
        return _Group(chosen, held, [outer.duals.get(member) for member in chosen], others, alone)

    def _hand_over(
        self, members: list[int], pulls: Sequence[Pull | None], found: Settled, lever: float
    ) -> tuple[Array, float] | None:
        outer = self._outer()
        kept = {member: pull for member, pull in zip(members, pulls, strict=True) if pull is not None}
        if not kept:
            return None
        cuts = [of_pull(pull, lever, member) for member, pull in kept.items()]
        outer.duals = {member: pull.dual for member, pull in kept.items() if pull.dual is not pull.vector}
        x = outer.supersede(list(kept), cuts)
        rounding = 10 * math.hypot(*(pull.error for pull in found.pulls))
        return x, max(outer.unsettled(), found.move if found.move > rounding and len(kept) == len(members) else 0.0)


def deepest_of_others(step: Step, u: Array, members: list[int]) -> float:
    others = [(cuts, ~np.isin(cuts.facts["member"], members)) for cuts in step.cuts if members]
    return max((highest(cuts.depths(u)[theirs]) for cuts, theirs in others if theirs.any()), default=0.0)
