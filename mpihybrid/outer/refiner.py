"""Cuts where the members pull: chooses the rich members that bind, solves for their pulls, and hands C_n the cuts.

Turns among the pulls get the first try where they are cheap. Every rank runs the same ascent on the same numbers, and
only the projections are made in one place and shared. When the turns fall behind, rank 0 solves for all pulls at once.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..base.arrays import Array, highest
from ..methods.step import Step
from ..parallel.instance import Instance
from ..problem.families.base import Call
from ..problem.families.hooks import Family, Turns
from ..projection.binding import binding_members
from ..projection.cuts import DOMAIN, of_pull
from ..projection.program import Candidate
from ..projection.pull import Blocks, Pull, answer_radius_for
from ..sets.base import Region
from ..solvers.blocks import Block, SetBlock
from ..solvers.joint import prices
from ..solvers.joint.lagrangian import growth
from ..solvers.joint.newton_matrix import SMALL
from ..solvers.joint.solve import JointSolve, Start
from ..solvers.turns import FEWEST_CYCLES, IN_TURN, TurnsResult, take_turns
from .outer_set import OuterSet
from .state import State

T = TypeVar("T")

_MOST_IN_TURNS, _MOST_ENTRIES = 64, 2**26  # members, and entries of their pulls; every rank holds a few copies
_MOST_COSTLY = 4
# Cycles in the first iteration. They double with each, up to a point, so that sweeps and checkpoints still come.
_CYCLES = {Turns.COSTLY: 2, Turns.IF_PROJECTION: 500, Turns.ALWAYS: 4000}
_DOUBLINGS = 5
_SHARE_OF_TOLERANCE = 0.4  # the projection onto the new cuts may undo a little of the gain
_SHARE_OF_OTHERS = 1e-3  # while other members still cut deep, more accuracy would be thrown away
_SHARE_OF_RESIDUAL = 1e-2  # each attempt must gain at least this much
_SPARE_DIGITS = 0.1  # Newton's method gets one more for little

Refined = tuple[Array, float]  # a better x_{n+1}, and how far it still is from the projection


class _Task(NamedTuple):
    members: list[int]
    others: float  # how deep the other members cut in this iteration
    x: Array
    stride: float  # of the plain projection that gave x
    allowed: float
    call: Call

    def goal(self) -> float:
        wanted = max(_SHARE_OF_TOLERANCE * self.allowed, _SHARE_OF_OTHERS * self.others)
        return min(_SHARE_OF_RESIDUAL * (self.call.residual or self.allowed), wanted)


class Refiner:
    def __init__(self, instance: Instance, outer: Callable[[], OuterSet]) -> None:
        self._instance, self._outer, self._ranks = instance, outer, instance.ranks
        self.families = [family for family in instance.families if family.gives_blocks]
        self.costly = any(family.turns == Turns.COSTLY for family in self.families)

    def refine(self, state: State, x: Array, step: Step, r: float, allowed: float) -> Refined | None:
        instance, ranks = self._instance, self._ranks
        if state.is_paused("joint") and state.is_paused("pulls"):
            return x, max(step.residual / _SHARE_OF_RESIDUAL, ranks.on_root(lambda: self._outer().projection_error()))
        call = Call(r, residual=step.residual, n=state.n - state.began, near=x)
        members = ranks.on_root(lambda: self._candidates(step))
        unsolved = self._each(members, lambda family, member, _: family.needs_solving(member))
        if not (members := [member for member, is_open in zip(members, unsolved, strict=True) if is_open]):
            return None
        others = ranks.on_root(lambda: self._deepest_of_others(step, instance.space.flatten(state.x), members))
        task = _Task(members, others, x, instance.space.norm(x - state.x), allowed, call)
        is_lone = self._is_lone_inequality(task)
        if state.is_paused("joint") or (is_lone and instance.space.dimension > SMALL):
            return self._by_turns(state, task, math.inf)[0]
        pulls: dict[int, Pull] = {}
        if not state.is_paused("pulls") and all(map(self._takes_cheap_turns, members)):
            budget = ranks.on_root(lambda: self._turns_worth_trying(task))
            refined, pulls = self._by_turns(state, task, budget) if budget >= FEWEST_CYCLES else (None, {})
            if refined is not None:
                return refined
        refined, has_failed = ranks.on_root(lambda: self._jointly(task, pulls, is_lone))
        if is_lone and refined is None:
            return self._by_turns(state, task, math.inf)[0]
        state.note_attempt("joint", has_failed)
        return refined

    def restored(self, state: State, r: float) -> Array | None:
        """x moved onto the solutions of a few inequalities, when it misses them only in its smallest entries.

        Rounding limits how near to the solutions a cut can be made. This step is too short to lose the certificate.
        """
        members = list(range(min(_MOST_COSTLY, sum(family.size for family in self.families))))
        space = self._instance.space
        if not self._are_few_inequalities(members) or state.is_paused("restoring"):
            return None
        state.note_attempt("restoring", True)
        call = Call(r, near=state.x)

        def step_back(family: Family, member: int, _: int) -> Pull | None:
            first = family.first_pull(member, u, 0 * u, None, call)
            return first and family.pull(member, u, None, 1.0, first.stretch, call)

        u = space.flatten(state.x)
        for member in members:
            if (pull := self._each([member], step_back)[0]) is None:
                return None
            u = u - pull.vector
        return self._instance.region.tidy(space.unflatten(u))

    def _candidates(self, step: Step) -> list[int]:
        """The members that bind, strongest first, and those that were cut at. Where there are only a few, all.

        But sets that x is not seen to touch are no reason to solve anything.
        """
        outer, d = self._outer(), self._instance.space.dimension
        cut_at = np.concatenate([cuts.facts["member"] for cuts in step.cuts])
        binding = binding_members(outer.pool.cuts)[0]
        chosen = list[int]()
        few = sum(family.size for family in self.families) <= IN_TURN
        for family in self.families:
            own = np.arange(family.size) + family.first if few else binding[family.includes(binding)]
            own = np.r_[own, np.setdiff1d(cut_at[family.includes(cut_at)], own)]
            chosen += own[: max(IN_TURN, min(family.shortlist(), _MOST_ENTRIES // d))].tolist()
        members = sorted(set(chosen) - outer.held_whole(chosen))
        are_sets = all(self._instance.family_of(member).projects for member in members)
        return [] if are_sets and not np.isin(members, np.r_[binding, cut_at]).any() else members

    def _deepest_of_others(self, step: Step, u: Array, members: list[int]) -> float:
        """Members that were handed over whole have been met since."""
        facts = self._outer().pool.cuts.facts
        solved_for = np.r_[members, facts["member"][facts["pinned"]]]
        others = [(cuts, ~np.isin(cuts.facts["member"], solved_for) & ~cuts.facts["pinned"]) for cuts in step.cuts]
        return max((highest(cuts.depths(u)[theirs]) for cuts, theirs in others if theirs.any()), default=0.0)

    def _is_lone_inequality(self, task: _Task) -> bool:
        """On a polyhedron, its own resolvent copes with a skew or stiff operator, and with many bounds that bind."""
        region = self._instance.region
        is_held = region.polyhedral and type(region) is not Region
        return task.call.n == 0 and is_held and self._are_few_inequalities(task.members)

    def _are_few_inequalities(self, members: list[int]) -> bool:
        """Whether these are all the members that there are, and each has a resolvent to solve for."""
        instance = self._instance
        is_alone = sum(family.size for family in instance.families) == len(members) <= _MOST_COSTLY
        return is_alone and all(instance.family_of(member).turns == Turns.COSTLY for member in members)

    def _takes_cheap_turns(self, member: int) -> bool:
        return self._instance.family_of(member).turns >= Turns.IF_PROJECTION

    def _blocks(self, task: _Task) -> list[Block]:
        """For rank 0."""
        members, region = np.array(task.members), self._instance.region
        blocks: list[Block] = [] if region.polyhedral else [SetBlock(DOMAIN, region)]
        for family in self.families:
            if (own := family.includes(members)).any():
                blocks += family.blocks(members[own] - family.first, task.call)
        return blocks

    def _turns_worth_trying(self, task: _Task) -> float:
        has_costly_base = not self._instance.region.polyhedral and self._outer().has_others(task.members)
        if len(task.members) > _MOST_IN_TURNS or has_costly_base:
            return 0.0
        return prices.cycles_a_joint_solve(self._blocks(task), self._outer().pool.without([*task.members, DOMAIN]))

    def _jointly(self, task: _Task, turned: dict[int, Pull], is_lone: bool) -> tuple[Refined | None, bool]:
        """For rank 0. It starts from where any turns have left off, and also returns whether it failed."""
        outer, space = self._outer(), self._instance.space
        if (x := outer.take_whole(task.members, task.x)) is not None:
            return (x, outer.projection_error()), False
        members = [*task.members, DOMAIN]
        u = space.flatten(task.x)
        goal = _SPARE_DIGITS * task.goal()
        other_cuts, target = outer.pool.without(members), self._instance.target
        pulls = {member: pull for member in task.members if (pull := outer.pool.pull_of(member)).any()}
        pulls |= {member: pull.vector for member, pull in turned.items()}
        kept = outer.duals | {member: pull.dual for member, pull in turned.items() if pull.dual is not pull.vector}
        pulls[DOMAIN] = target - u - sum(pulls.values(), other_cuts.cuts.pull())
        duals = {member: self._instance.family_of(member).block_dual(member, dual) for member, dual in kept.items()}
        start = Start(u, outer.pool.cuts, pulls, duals, task.call.residual or math.inf)
        joint = JointSolve(self._blocks(task), other_cuts, self._instance.region, target)
        found = joint.solve(start, goal, leaves_held=is_lone)
        if found is not None:
            task = task._replace(allowed=task.allowed * growth(target, u, found.projection.u))
        if found is None or found.error > max(_SHARE_OF_RESIDUAL * task.call.residual, task.allowed):
            return None, True
        answer_radius = self._answer_radius(task, found.error)
        cuts = [of_pull(pull, answer_radius, member) for member, pull in found.pulls.items()]
        outer.duals = {member: pull.dual for member, pull in found.pulls.items() if pull.dual is not pull.vector}
        x = outer.supersede(members, cuts, found.projection, max(found.error, task.goal()))
        return (x, max(outer.projection_error(), found.error)), found.error > task.goal()

    def _answer_radius(self, task: _Task, error: float) -> float:
        return answer_radius_for(max(error, task.others, task.allowed), self._instance.space.norm(task.x))

    def _by_turns(self, state: State, task: _Task, budget: float) -> tuple[Refined | None, dict[int, Pull]]:
        """If they fall behind the budget of cycles, it returns only the pulls that they have reached."""
        instance, ranks, call = self._instance, self._ranks, task.call
        chosen = [member for member in task.members if instance.family_of(member).turns][:_MOST_IN_TURNS]
        chosen = chosen[:_MOST_COSTLY] if self.costly else chosen
        held, duals = ranks.on_root(lambda: ([self._outer().pool.pull_of(m) for m in chosen], self._outer().duals))
        u = instance.space.flatten(task.x)
        opened = self._each(chosen, lambda f, m, k: f.first_pull(m, u, held[k], duals.get(chosen[k]), call))
        # A set with a direct projection goes first, since its step is exact.
        ready = sorted((o.pull.dual is not o.pull.vector, m, o) for m, o in zip(chosen, opened, strict=True) if o)
        members = [member for _, member, _ in ready]
        stretches = [first.stretch for *_, first in ready]
        if len(members) < len(task.members):
            if not members or budget < math.inf:
                return None, {}
            task = task._replace(others=max(task.others, call.residual))
        kinds = [instance.family_of(member).turns for member in members]

        def update(numbers: Sequence[int], u: Array, duals: list[Any], length: float) -> list[Pull] | None:
            some = [members[k] for k in numbers]
            found = self._each(some, lambda f, m, k: f.pull(m, u, duals[k], length, stretches[numbers[k]], call))
            return None if any(pull is None for pull in found) else found  # type: ignore[return-value]

        alone = ranks.on_root(lambda: not self._outer().has_others(members))
        within_domain = all(instance.family_of(member).role == "equilibria" for member in members)
        needs_base = not (alone and (within_domain or type(instance.region) is Region))
        other_cuts = ranks.on_root_only(lambda: self._outer().other_cuts(members, alone))
        base = (lambda s: ranks.on_root(lambda: other_cuts.project(s))) if needs_base else None
        target = instance.target
        blocks = Blocks(update, base, other_cuts.pool if ranks.is_root else None)
        cycles = _CYCLES[min(kinds)] << min(call.n, _DOUBLINGS)
        found = take_turns(target, blocks, [first.pull for *_, first in ready], task.goal(), cycles, budget)
        if found is None or found.has_diverged(target, instance.space.flatten(task.x)):
            return None, {}
        if found.is_too_slow and budget < math.inf:
            return None, dict(zip(members, found.pulls, strict=True))
        pulls: Sequence[Pull | None] = found.pulls
        if Turns.IF_PROJECTION in kinds:
            u = target - sum(pull.vector for pull in found.pulls)
            u = u if base is None else base(u)
            pulls = self._each(members, lambda f, m, k: f.confirmed(m, u, found.pulls[k], stretches[k], call))
        # While x still moves far, the answer may be as far again.
        is_guessed = Turns.IF_PROJECTION in kinds and Turns.COSTLY not in kinds
        answer_radius = self._answer_radius(task, found.move) + task.stride * is_guessed
        gives_way, move = found.is_too_slow and Turns.COSTLY not in kinds, found.move
        if gives_way:  # plain cuts must do it for a while, and to more digits
            move = min(move, call.residual / _SHARE_OF_RESIDUAL)
        state.note_attempt("pulls", gives_way)
        solved_for = found._replace(move=move)
        holds_rows = base is None and instance.region.rows is not None
        return ranks.on_root(
            lambda: self._hand_over(members, pulls, solved_for, answer_radius, task.goal(), holds_rows)
        ), {}

    def _each(self, members: list[int], work: Callable[[Family, int, int], T]) -> list[T]:
        """work(family, member within it, position in the list), on the rank that holds each member."""

        def mine() -> dict[int, T]:
            held = ((k, self._instance.family_of(member), member) for k, member in enumerate(members))
            return {k: work(f, member - f.first, k) for k, f, member in held if f.includes(member, here=True)}

        found = self._ranks.everyones(mine) if members else {}
        return [found[k] for k in range(len(members))]

    def _hand_over(
        self,
        members: list[int],
        pulls: Sequence[Pull | None],
        found: TurnsResult,
        answer_radius: float,
        goal: float,
        holds_rows: bool,
    ) -> Refined | None:
        """`holds_rows` says that the pulls include the force of the domain's rows, which then bind with none.

        An interior-point method would stay off such rows, so the pulls' own point is proposed.
        """
        outer = self._outer()
        kept = {member: pull for member, pull in zip(members, pulls, strict=True) if pull is not None}
        if not kept:
            return None
        cuts = [of_pull(pull, answer_radius, member) for member, pull in kept.items()]
        outer.duals = {member: pull.dual for member, pull in kept.items() if pull.dual is not pull.vector}
        if found.move <= goal:
            outer.drop_tilted(list(kept))
        proposal = None
        if holds_rows:
            other_cuts = outer.pool.without(list(kept))
            u = self._instance.target - sum(p.vector for p in kept.values())
            proposal = Candidate(u, np.zeros(len(other_cuts) + len(other_cuts.bound_multipliers)))
        x = outer.supersede(list(kept), cuts, proposal, goal)
        rounding = 10 * math.hypot(*(pull.error for pull in found.pulls))
        return x, max(
            outer.projection_error(), found.move if found.move > rounding and len(kept) == len(members) else 0.0
        )
