"""The one loop that runs every method."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import Halted, Infeasible, InputError, RunError, Stalled, describe
from ..base.pacing import Value
from ..methods import method_for
from ..methods.step import Controls, Step
from ..parallel.agreement import require_agreement
from ..parallel.instance import Instance
from ..problem.statement import Problem
from ..verdict import certificate, sampling
from ..verdict.conflict import misses_at
from . import compromise
from .best import best_seen
from .bound import error_bound
from .checkpoints import Checkpoints
from .ledger import Ledger
from .outer import OuterSet
from .refiner import Refiner
from .report import Ending, Reporter
from .result import Iteration, Result
from .settings import Schedule, Settings
from .staying import Staying
from .stopping import Judge, Stage, State
from .watch import Watch

Callback = Callable[[Iteration], Any]
_HALTS = (None, "max-time", "interrupted")
_MOST_REJECTIONS = 3


class Run:
    def __init__(
        self, instance: Instance, settings: Settings, output: str | None = None, notes: dict[str, Value] | None = None
    ) -> None:
        """It sets the instance up. `notes` are given if it is to be resumed."""
        self.instance, self.settings, self.output, self.ranks = instance, settings, output, instance.ranks
        require_agreement(self.ranks, settings.shared())
        self.method, self.watch = (
            method_for(settings.method, instance),
            Watch(instance, settings.max_time, bool(output), notes),
        )
        self.halted: str | None = None  # in setting up
        try:
            with self.watch.watching():
                instance.set_up()
        except Halted as halt:
            self.halted = halt.args[0]
        self.watch.set_up_done()
        self.schedule = Schedule(settings, instance.traits)
        if not self.halted:
            self._require_applicable()
            self.controls = self._controls(0)
        self.checkpoints = Checkpoints(self)
        refiner = Refiner(instance, lambda: self.outer)
        self.refiner = refiner if refiner.families and self.method.extra_cuts else None
        self.staying = Staying(instance, lambda: self.outer, lambda work: self.ledger.projecting(work))
        self.ranks.on_root(self._make_outer_set)
        self._start_afresh()

    def _require_applicable(self) -> None:
        instance, settings, prefix = self.instance, self.settings, self.instance.problem.origin.prefix()
        if objection := self.method.objection(instance):
            raise InputError(f"{prefix}method {settings.method} does not apply: {objection}. {self.method.instead}")
        if settings.stop == "error" and instance.problem.solution is None:
            raise InputError(
                f"{prefix}stop is 'error', but the solution is not known. Give it, or stop on the residual."
            )
        if settings.least_violation:
            compromise.require_possible(instance)

    def _make_outer_set(self) -> None:
        self.outer = OuterSet(self.instance, self.method)
        self.outer.pool.tolerance = self.settings.tol

    def _start_afresh(self) -> None:
        instance = self.instance
        self.judge = Judge(instance, self.settings, self.method)
        self.state, self.last_residual, self.ledger = State(instance.x0, instance.x0), math.nan, Ledger(instance)
        self.reporter = Reporter(instance, self.settings, self.ledger, self.output)

    def _controls(self, n: int) -> Controls:
        return self.ranks.together(lambda: self.schedule(n)) if self.schedule.user_defined else self.schedule(n)

    def carry_on_from(self, state: State, totals: dict[str, float], residual: float) -> None:
        self.state, self.last_residual = state, residual
        self.ledger.carry_on_from(totals)

    def start_again(self, problem: Problem) -> None:
        """From another x0. Every cut contains F whatever x0 is, so C_n is kept."""
        self.instance.start_from(problem)
        self.instance.read_seconds, self.instance.loaded_at = 0.0, time.perf_counter()
        self.watch = Watch(self.instance, self.settings.max_time, False, None)
        state, misses = self.state, self.reporter.misses
        self._start_afresh()
        self.state.stage, self.state.least_violating, self.state.warm = state.stage, state.least_violating, True
        self.state.rows_stay, self.reporter.misses = state.rows_stay, misses

    def first_residual(self) -> float:
        """That of iteration 0, once more."""
        x, controls = self._start_point(), self._controls(0)
        if self.method.extra_cuts:
            return self.instance.residual(x, controls.r)
        return self.method.step(self.instance, 0, x, controls).residual

    def _start_point(self) -> Array:
        return self.ranks.on_root(lambda: self.instance.region.project(self.instance.x0[None])[0].copy())

    def finish(self, callback: Callback | None = None) -> Result:
        """Iterate to the end, save, and return the result on every rank."""
        with self.watch.watching():
            ending = Ending(self.halted, self.state.x, math.nan) if self.halted else self._ending(callback)
        self.watch.close()
        result = self.ranks.on_root(lambda: self.reporter.result(ending, self.state.n, self.outer))
        self.checkpoints.save(result)
        return result

    def _ending(self, callback: Callback | None) -> Ending:
        try:
            ending = self._confirmed_outcome(callback)
            if ending.status in ("infeasible", "stalled") and self._seeks_compromise():
                ending = self._confirmed_outcome(callback)
        except Halted as halt:
            ending = Ending(halt.args[0], self.state.x)
        except (InputError, RunError):
            if self.state.n:
                with suppress(RunError):  # the first failure is the one to report
                    self.checkpoints.save_as_it_stands("failed")
            raise
        ending.residual = self.last_residual
        if ending.status in _HALTS:  # the job may not outlive one more sweep
            self.checkpoints.save_as_it_stands(ending.status)
        self.watch.one_more_grace()
        try:
            with self.watch.without_notes():
                self._verify(ending)
        except Infeasible as proof:
            ending = Ending("infeasible", ending.x, math.inf, proof.members)
        except Halted:
            pass
        if ending.status == "converged" and self.state.stage == Stage.RELAXED:
            ending.status = "compromise"
        return ending

    def _verify(self, ending: Ending) -> None:
        if ending.status in (*_HALTS, "max-iter") and self.method.extra_cuts:
            if ending.status == "max-iter":  # a guess is not saved, and this ending must not depend on a resume
                self.watch.pace.offered = None
            ending.x, ending.residual = best_seen(
                self.instance, self.judge, self.state, self.watch.pace, self.controls.r
            )
        else:
            ending.residual = math.nan  # should the sweep be cut short
            ending.residual = self.judge.residual(ending.x, self.controls.r)
        is_in_doubt = ending.status == "infeasible" or ending.unconfirmed or ending.breach
        if not is_in_doubt and self.state.stage == Stage.PLAIN and not self.state.warm:
            ending.error_bound = error_bound(self.instance, lambda: self.outer, ending.x, ending.residual, self.state.n)

    def _confirmed_outcome(self, callback: Callback | None) -> Ending:
        """Iterate until the verdict stands. Cuts that the certificate doubts are dropped, a few times at most."""
        while True:
            ending = self._outcome(callback)
            doubted = self._cross_examine(ending)
            if not doubted:
                return ending
            if not self._go_on_without(doubted):
                return Ending("stalled", ending.x, unconfirmed=doubted)

    def _outcome(self, callback: Callback | None) -> Ending:
        try:
            ending = self._unverified_outcome(callback)
            if ending.status == "stalled" and self.state.n:  # a slight conflict passes for rounding in a projection
                self.ranks.on_root(lambda: self.outer.refute())
        except Infeasible as proof:
            # The moved sets share a point, so only their rounding can conflict.
            if self.state.stage != Stage.RELAXED:
                return Ending("infeasible", self.state.x, conflict=proof.members)
            ending = Ending(*self.judge.after_stall(self.state, self.controls.r))
        return ending

    def _unverified_outcome(self, callback: Callback | None) -> Ending:
        with suppress(Stalled):
            if (status := self._iterate(callback)) != "stalled":
                is_answer = status == "converged" and self.settings.stop == "residual"
                return Ending(status, self.judge.answer(self.state, self.state.x) if is_answer else self.state.x)
        return Ending(*self.judge.after_stall(self.state, self.controls.r))

    def _cross_examine(self, ending: Ending) -> list[int]:
        """The members whose pulls leave `converged` in doubt. A function that is seen to be false is named."""
        instance, x, r = self.instance, ending.x, self.controls.r
        if ending.status == "infeasible":
            if breach := sampling.breach_in_conflict(instance, x, ending.conflict, r):
                ending.status, ending.conflict, ending.breach = "stalled", [], breach
            return []
        must_be_nearest = ending.status == "converged" and self.settings.stop == "residual"
        if not (must_be_nearest or (ending.status in ("converged", "stalled") and instance.has_functions())):
            return []
        for anew in (False, True):
            evidence = self.ranks.on_root_only(lambda: self.outer.evidence(x, anew))  # noqa: B023
            unconfirmed, examples = certificate.examine(instance, x, evidence, self.settings.tol, r)
            for example in examples:
                if breach := sampling.breach_near(instance, x, example, r):
                    raise RunError(f"x may be wrong, because a function is not as it was declared. {breach}")
            if not (unconfirmed and must_be_nearest):
                return []
        return unconfirmed

    def _go_on_without(self, members: list[int]) -> bool:
        """Drop their doubtful cuts and project again, unless that has been tried enough."""
        state = self.state
        if not state.n or state.rejections >= _MOST_REJECTIONS:
            return False
        try:
            x, unsettled = self.ranks.on_root(lambda: self.outer.discard(state.n, members))
        except (Stalled, Infeasible):
            return False
        state.go_back_to(x, unsettled)
        return True

    def _seeks_compromise(self) -> bool:
        """Whether the run is to go on, for the points of least violation."""
        if not self.settings.least_violation or self.state.stage != Stage.PLAIN:
            return False
        self.state.stage = Stage.SEEKING
        return True

    def _relax(self) -> None:
        """Move each set by its miss. Unless the run is resumed with that done, it then starts over."""
        instance, state = self.instance, self.state
        if state.is_seeking():
            point, is_least, is_inside = compromise.least_violating_point(
                instance, self.judge.allowed, lambda: self.ranks.together(self.checkpoints.record)
            )
            if state.stage == Stage.SEEKING_FIRST and (is_inside or not misses_at(instance, point).rule_out):
                state.stage, state.sought_first = Stage.PLAIN, True  # the members may have a point in common
                return
            if not is_least:
                state.least_violating = None if is_inside else point
                raise Stalled
            self.ranks.on_root(self._make_outer_set)
            x = self._start_point()
            self.state = state = State(
                x,
                x,
                state.n,
                gain_n=state.n,
                stage=Stage.RELAXED,
                began=state.n,
                least_violating=point,
                rows_stay=state.rows_stay,
            )
            self.judge = Judge(instance, self.settings, self.method)
        if self.ranks.is_root:
            self.outer.pool.has_point = True
        if self.reporter.misses is None:
            assert state.least_violating is not None
            self.reporter.misses = compromise.relax(instance, state.least_violating)

    def _iterate(self, callback: Callback | None) -> str:
        if self.method.extra_cuts:
            self.staying.place_rows(self.state, self.settings.least_violation)
        if self.state.stage != Stage.PLAIN:
            self._relax()
        instance, ranks, state, judge = self.instance, self.ranks, self.state, self.judge
        if state.n == 0 and self._set_out():
            return "converged"
        halt = self._check_in(None, None)
        while True:
            self.controls = self._controls(n := state.n - state.began)
            if status := judge.before_sweep(state, self.controls.r) or halt:
                return status
            started, before = self.ledger.members_clock(), vars(state).copy()
            try:
                step = self.method.step(instance, n, state.x, self.controls)
                if status := judge.after_sweep(state, step, self.controls.r):
                    return status
                x = state.x
                with self.outer.all_or_nothing() if ranks.is_root else nullcontext():
                    state.x, state.unsettled = self._advance(step)
            except (Halted, InputError, RunError):
                vars(state).update(before)
                raise
            finally:
                self.ledger.spent["sweep"] += self.ledger.members_clock() - started
            self.watch.pace.turn_page()
            state.n, moved, self.last_residual = state.n + 1, instance.space.norm(state.x - x), step.residual
            judge.after_projection(state, x, moved)
            instance.rebalance(state.n)
            halt = self._check_in(callback, (x, step, moved))

    def _set_out(self) -> bool:
        """Find x_0. Returns whether the cuts kept from another x0 already give the answer."""
        state, instance = self.state, self.instance
        if state.warm:
            state.unsettled = math.inf  # x is still x0, should this stall
            state.x, state.unsettled = self.ranks.on_root(lambda: self.outer.retarget())
        else:
            state.x = self._start_point()
        state.best_x = state.x
        # A weak operator barely moves a point that is far from its solutions, and only solving it shows that.
        if instance.region.rough_start() or (self.refiner is not None and (self.refiner.costly or state.warm)):
            state.unsettled = math.inf
        flat = state.warm and self.settings.stop == "residual" and all(family.flat for family in instance.families)
        return flat and self.judge.meets(state.x, state.unsettled, self.controls.r)

    def _advance(self, step: Step) -> tuple[Array, float]:
        """x_{n+1}, and how far its projection is from exact."""
        ranks, state = self.ranks, self.state
        self.staying.hand_over_if_due(state)
        if state.rows_stay:
            return self.staying.advance(state, step, self.judge)
        if self.refiner and self.judge.uneven and (x := self.refiner.restored(state, self.controls.r)) is not None:
            return x, state.unsettled
        x, unsettled = ranks.on_root(lambda: self.ledger.projecting(partial(self._project, step)))
        refined = self.refiner and self.refiner.refine(state, x, step, self.controls.r, self.judge.finest(x))
        return refined or (x, unsettled)

    def _project(self, step: Step) -> tuple[Array, float]:
        return self.outer.advance(self.state.n, self.state.x, step.cuts, self.judge.uneven), self.outer.unsettled()

    def _check_in(self, callback: Callback | None, done: tuple[Array, Step, float] | None) -> str | None:
        """Record the iteration just done, and agree whether any rank has a reason to halt."""
        halt, failure = 0, None
        try:
            self.checkpoints.record(done)
            told = callback is not None and done is not None and self._tell(callback, done[2])
            halt = _HALTS.index("interrupted" if told else self.watch.reason())
        except Exception as error:
            failure = error
        return _HALTS[int(self.ranks.maxloc(halt, 0, failure)[0])]

    def _tell(self, callback: Callback, moved: float) -> bool:
        x = self.state.x.view()
        x.flags.writeable = False
        try:
            reply = callback(Iteration(self.state.n, x, self.last_residual, moved, self.ledger.seconds()))
        except (Exception, SystemExit) as error:
            raise RunError(f"callback raised {describe(error)}") from error
        return reply is True or reply is np.True_
