"""Projects onto some blocks, the domain and the other cuts all at once, and hands back one half-space a member."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, repeat
from typing import NamedTuple

import numpy as np

from ...base.arrays import EPS, Array, largest
from ...base.errors import RunError
from ...projection.cuts import DOMAIN, NOBODY, Cuts, of_pull, stack
from ...projection.pool import Pool
from ...projection.program import Bounds, Candidate
from ...projection.pull import Pull
from ...sets.base import Region
from ..blocks import Block, ConstraintBlock, OperatorBlock, SetBlock
from . import conic, prices
from .constraint_terms import BundleTerm, ConstraintTerm, is_piecewise_linear
from .differences import Scope
from .lagrangian import Lagrangian, Outcome, growth
from .operator_term import OperatorTerm
from .solution_face import SolutionFace, solution_face
from .terms import FIRST_PENALTY, RowsTerm, SetTerm, Term

_TRIAL_STEPS, _MOST_STEPS = 100, 600  # Newton steps before Clarabel is asked, and in all
_FAR_OUT = 3
_KRYLOV_POLISHING_STEPS = 10
_MOST_FIRST_PENALTY = 1e4
_POLISHING_PENALTY = 1e3  # a stiffer one would magnify the error of Clarabel's point into its multipliers
_SOFT_PENALTIES = 1e2, 1e4, 1e6, 1e8  # the last is repeated while it gains
_IDLE_ROUNDS = 2
_LEAST_MISS = 1e-7  # of the size of u: a slighter conflict could not be proved
_ABSORBED = 30  # times the noise: so much imbalance in a proof of conflict is put down to rounding


class Start(NamedTuple):
    u: Array
    cuts: Cuts  # all of C_n
    pulls: Mapping[int, Array]  # of the members that have one
    duals: Mapping[int, Array]
    miss: float = math.inf  # about how far u is from the blocks

    def penalty(self, target: Array) -> float:
        """The nearer the start, the stiffer the first round may be."""
        return float(np.clip(np.linalg.norm(target - self.u) / self.miss / 100, FIRST_PENALTY, _MOST_FIRST_PENALTY))


class Guess(NamedTuple):
    """Where Newton's method sets out."""

    u: Array
    multipliers: Array  # of the other cuts and the bounds
    duals: list[Array]  # of the blocks
    penalty: float


class Proposal(NamedTuple):
    projection: Candidate  # the point, with the multipliers of the other cuts and the bounds
    pulls: dict[int, Pull]
    error: float  # about how far the point is from the projection


class JointSolve:
    """`other_cuts` holds the other cuts. A curved domain must be among the blocks."""

    def __init__(self, blocks: Sequence[Block], other_cuts: Pool, domain: Region, target: Array) -> None:
        self._blocks = list(blocks)
        self._other_cuts = other_cuts
        self._domain = domain
        self._target = target
        facts = other_cuts.cuts.facts
        bounds = other_cuts.bounds or Bounds(np.empty(0), np.empty(0))
        self._limits = Bounds(np.r_[facts["lower"], bounds.lower], np.r_[facts["upper"], bounds.upper])
        self._of_domain = np.r_[facts["member"] == DOMAIN, np.ones(len(bounds.lower), bool)]

    def solve(self, start: Start, goal: float, leaves_held: bool = False) -> Proposal | None:
        """Raises Infeasible if it proves a conflict. With `leaves_held`, it leaves an inequality that the domain holds.

        A function is free to fail at a point that only this asks about. The next try then keeps within the domain.
        """
        self._leaves_held = leaves_held
        for is_confined in (False, True):
            self._scope = Scope(self._domain, is_confined)
            with suppress(RunError, np.linalg.LinAlgError), np.errstate(all="ignore"):
                return self._solve(start, goal)
        return None

    def _solve(self, start: Start, goal: float) -> Proposal | None:
        """Newton's method gets a trial where its steps are cheap, Clarabel is next, and Newton's method is the last."""
        blocks, other_cuts = self._blocks, self._other_cuts
        self._has_clarabel = all(map(conic.is_conic, blocks)) and prices.can_factorize(blocks, other_cuts)
        multipliers = np.r_[other_cuts.cuts.facts["multiplier"], other_cuts.bound_multipliers]
        guess = Guess(
            start.u, multipliers, [_first_dual(block, start) for block in blocks], start.penalty(self._target)
        )
        if (best := self._on_solution_face(start.u, goal)) is not None and best.error <= goal * growth(
            self._target, start.u, best.projection.u
        ):
            return best
        if self._has_clarabel:
            if prices.has_cheap_steps(blocks, other_cuts):
                best = self._by_newton(start, guess, goal, _TRIAL_STEPS)
                if best is not None and best.error <= goal:
                    return best
            if (found := self._by_clarabel(start, goal)) is not None:
                return _better(best, found)
        return _better(best, self._by_newton(start, guess, goal, _MOST_STEPS))

    def _on_solution_face(self, start: Array, goal: float) -> Proposal | None:
        """If the one block that is not conic is an inequality whose solutions are."""
        others = [block for block in self._blocks if not conic.is_conic(block)]
        if self._domain.polyhedral or len(others) != 1 or not isinstance(others[0], OperatorBlock):
            return None
        if (face := solution_face(others[0], self._domain)) is None:
            return None
        found = self._on_face(others[0], face)
        # Where the solutions are unbounded, the first may be so far out that its rounding spoils the nearest.
        if (
            found is not None
            and largest(found.projection.u) < face.size / _FAR_OUT
            and found.error > goal * growth(self._target, start, found.projection.u)
        ):
            nearer = solution_face(others[0], self._domain, found.projection.u)
            found = _better(found, nearer and self._on_face(others[0], nearer))
        return found

    def _on_face(self, inequality: Block, face: SolutionFace) -> Proposal | None:
        blocks = [face.block if block is inequality else block for block in self._blocks]
        if (
            not prices.can_factorize(blocks, self._other_cuts)
            or (answer := self._ask_clarabel(blocks, face.size)) is None
        ):
            return None
        if (found := self._unpolished(blocks, answer)) is None:
            return None
        # The face only touches the domain, so their two pulls are long and nearly cancel. Their sum holds on the face.
        own, of_domain = found.pulls[face.block.member], found.pulls.pop(DOMAIN)
        vector = own.vector + of_domain.vector
        error_bound = face.error * float(np.linalg.norm(own.dual))
        found.pulls[face.block.member] = Pull(vector, vector, own.limit + of_domain.limit, own.error, error_bound)
        return found

    def _ask_clarabel(self, blocks: list[Block], size: float = 0.0) -> conic.ConicAnswer | None:
        price = partial(prices.interior_point_step, blocks, self._other_cuts)
        return conic.by_clarabel(self._target, self._other_cuts.cuts.normals, self._limits, blocks, price, size)

    def _by_newton(
        self, start: Start, guess: Guess, goal: float, steps: int, may_conflict: bool = True
    ) -> Proposal | None:
        method = self._method(guess, start)
        method.leaves_held, method.is_affordable = self._leaves_held, self._has_clarabel
        outcome = method.solve(self._target, guess.u, goal, steps)
        if outcome.is_stuck and may_conflict:
            self._refute(method, outcome.u)
        return self._proposal(method, outcome) if not outcome.is_stuck and np.isfinite(outcome.error) else None

    def _by_clarabel(self, start: Start, goal: float) -> Proposal | None:
        """Newton's method polishes its point, but on a degenerate problem may only lose it."""
        if (answer := self._ask_clarabel(self._blocks)) is None:
            return None
        unpolished = self._unpolished(self._blocks, answer)
        is_hurried = unpolished is not None and prices.needs_krylov(self._blocks, self._other_cuts)
        guess = Guess(answer.u, answer.row_multipliers, answer.duals, _POLISHING_PENALTY)
        may_conflict = unpolished is None or bool(unpolished.error > _LEAST_MISS * np.linalg.norm(answer.u))
        polished = self._by_newton(
            start, guess, goal, _KRYLOV_POLISHING_STEPS if is_hurried else _MOST_STEPS, may_conflict
        )
        return polished if polished is not None and polished.error <= goal else _better(polished, unpolished)

    def _unpolished(self, blocks: list[Block], answer: conic.ConicAnswer) -> Proposal | None:
        """An interior point's prices lie in the dual cones, so their half-spaces contain the sets."""
        if np.isnan(answer.limits).any():
            return None
        u, pulls = answer.u, dict[int, Pull]()
        rows = RowsTerm(self._other_cuts.cuts.normals, self._limits, answer.row_multipliers, self._of_domain, u)
        imbalance, error = self._target - u - rows.pull(), 0.0
        for block, dual, limit in zip(blocks, answer.duals, answer.limits, strict=True):
            assert isinstance(block, SetBlock)
            vector, image = (dual, u) if block.A is None else (block.A.transposed(dual), block.A.times(u))
            pulls[block.member] = Pull(dual, vector, limit, 4 * EPS * float(np.linalg.norm(dual)))
            imbalance = imbalance - vector
            error = max(error, float(np.linalg.norm(block.set.miss(block.scale * image))) / block.scale)
        slack = sum(abs(pull.limit - pull.vector @ u) for pull in pulls.values())
        distance = float(np.linalg.norm(self._target - u)) or 1.0
        error = max(error, float(np.linalg.norm(imbalance)), float(slack) / distance)
        return Proposal(Candidate(u, answer.row_multipliers), pulls, error)

    def _method(self, guess: Guess, start: Start) -> Lagrangian:
        u, multipliers, duals, penalty = guess
        self._rows = RowsTerm(self._other_cuts.cuts.normals, self._limits, multipliers, self._of_domain, u)
        terms: list[Term] = [self._rows] if len(multipliers) else []
        inequalities = sum(
            len(b.members) for b in self._blocks if isinstance(b, OperatorBlock) and b.cut_factor is None
        )
        domain_terms = []
        for block, dual in zip(self._blocks, duals, strict=True):
            if isinstance(block, SetBlock):
                terms.append(SetTerm(block, dual, u))
                domain_terms += terms[-1:] * (block.member == DOMAIN)
            elif isinstance(block, ConstraintBlock):
                if is_piecewise_linear(block, (self._target, u), self._scope):
                    known = np.isin(start.cuts.facts["member"], block.members) & (start.cuts.facts["partner"] == NOBODY)
                    terms.append(BundleTerm(block, start.cuts.take(known.nonzero()[0]), u, self._scope))
                    continue
                held = np.array([start.pulls.get(member, 0 * u) for member in block.members.tolist()])
                terms.append(ConstraintTerm(block, dual, held, self._scope))
            else:
                terms.append(
                    OperatorTerm(block, u, self._target, self._scope, block.cut_factor is None and inequalities == 1)
                )

        def domain() -> tuple[Array, float]:
            pull = sum((term.pull() for term in domain_terms), self._rows.pull_of_domain())
            return pull, sum(term.noise() for term in domain_terms)

        return Lagrangian(terms, domain, penalty)

    def _proposal(self, method: Lagrangian, outcome: Outcome) -> Proposal:
        pulls, forces = self._pulls(method, self._target - outcome.u)
        return Proposal(Candidate(outcome.u, forces), pulls, outcome.error)

    def _pulls(self, method: Lagrangian, way: Array) -> tuple[dict[int, Pull], Array]:
        """The members' pulls, and the forces of the rows that are not part of them.

        An operator's noise would keep them from adding up to the way, so the strongest takes up what is left.
        """
        pulls = dict[int, Pull]()
        forces = self._rows.forces
        none = np.zeros(len(way))
        operators = [term for term in method.terms if isinstance(term, OperatorTerm)]
        for term in method.terms:
            pulls |= {} if term in operators else term.pulls(none)
        if any(operator.owns_domain for operator in operators):
            pulls.pop(DOMAIN, None)
            forces = np.where(self._of_domain, 0.0, forces)
        parts = [pull.vector for pull in pulls.values()] + [term.own_pulls().sum(axis=0) for term in operators]
        left = way - sum(parts, self._rows.pull_of(forces))
        for k, operator in enumerate(sorted(operators, key=lambda term: -term.force())):
            pulls |= operator.pulls(none if k else left)
        return {member: pull for member, pull in pulls.items() if pull.vector.any()}, forces

    def _refute(self, method: Lagrangian, u: Array) -> None:
        """Go to where the squared misses are least. The misses cancel there, and that may prove a conflict."""
        last, least, idle = _SOFT_PENALTIES[-1], math.inf, 0
        for penalty in chain(_SOFT_PENALTIES, repeat(last)):
            outcome = method.least_misses(u, penalty)
            imbalance, u = float(np.linalg.norm(outcome.u - u + outcome.imbalance)), outcome.u
            if max(term.force() for term in method.terms) <= penalty * _LEAST_MISS * np.linalg.norm(u):
                return
            if penalty == last:
                if imbalance <= _ABSORBED * method.noise(u, u):
                    self._try_proof(method, u)
                least, idle = (imbalance, 0) if imbalance < least / 2 else (least, idle + 1)
                if idle == _IDLE_ROUNDS:
                    return

    def _try_proof(self, method: Lagrangian, u: Array) -> None:
        """What rounding has left of the misses' sum goes to the least certain, and widens its error bound."""
        pulls, forces = self._pulls(method, 0 * u)
        if pulls:
            left = -sum((pull.vector for pull in pulls.values()), self._rows.pull_of(forces))
            member, pull = max(pulls.items(), key=lambda item: max(item[1].error, item[1].error_bound))
            error_bound = max(pull.error, pull.error_bound) + float(np.linalg.norm(left))
            pulls[member] = pull._replace(
                vector=pull.vector + left, limit=pull.limit + float(left @ u), error_bound=error_bound
            )
        new = [of_pull(pull, 0.0, member) for member, pull in pulls.items()]
        pool = self._other_cuts.without([])
        count = len(self._other_cuts)
        pool.replace(stack([pool.cuts, *new], pool.sparse))
        hint = np.r_[forces[:count], pool.cuts.facts["multiplier"][count:], forces[count:]]
        pool.refute(self._target, max(largest(u), largest(self._target)), hint)


def _better(*proposals: Proposal | None) -> Proposal | None:
    return min(filter(None, proposals), key=lambda proposal: proposal.error, default=None)


def _first_dual(block: Block, start: Start) -> Array:
    if not isinstance(block, SetBlock):
        return np.array([np.linalg.norm(start.pulls.get(member, 0.0)) for member in block.members.tolist()])
    if block.A is None:
        return start.pulls.get(block.member, 0 * start.u)
    return start.duals.get(block.member, np.zeros(block.A.rows))
