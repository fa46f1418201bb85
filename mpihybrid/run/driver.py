"""The one loop that runs every method."""

import math
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.errors import Infeasible, InputError, RunError, Stalled, describe
from ..methods import METHODS
from ..methods.step import Step
from ..parallel.instance import Instance
from . import endings, signals
from .ledger import Ledger
from .outer import OuterSet
from .pulls import Pulls
from .record import Record, Recorder, Row
from .result import Iteration, Result
from .settings import Controls, Schedule, Settings
from .stopping import Judge, State

Callback = Callable[[Iteration], Any]
_HALTS = (None, "max-time", "interrupted")


class Run:
    def __init__(self, instance: Instance, settings: Settings, output: str | None = None) -> None:
        self.instance, self.settings, self.output, self.ranks = instance, settings, output, instance.ranks
        self.method, self.schedule = METHODS[settings.method], Schedule(settings, instance.traits)
        prefix = instance.problem.origin.prefix()
        if objection := self.method.objection(instance):
            raise InputError(
                f"{prefix}method {settings.method} does not apply: {objection}. Use accelerated or hybrid."
            )
        if settings.stop == "error" and instance.problem.solution is None:
            raise InputError(
                f"{prefix}stop is 'error', but the solution is not known. Give it, or stop on the residual."
            )
        self.controls = self._controls(0)
        self.judge = Judge(instance, settings, self.method.period(instance))
        self.state = State(instance.x0, instance.x0)
        self.recorder: Recorder | None = None
        self.last_residual = math.nan
        self.ledger = Ledger(instance)
        self.ranks.on_root(self._make_outer_set)
        self.pulls = Pulls(instance, lambda: self.outer)

    def _make_outer_set(self) -> None:
        self.outer = OuterSet(self.instance, self.method)

    def _controls(self, n: int) -> Controls:
        return self.ranks.together(lambda: self.schedule(n)) if self.schedule.user_defined else self.schedule(n)

    def carry_on_from(self, state: State, totals: dict[str, float], residual: float) -> None:
        self.state, self.last_residual = state, residual
        self.ledger.carry_on_from(totals)

    def first_residual(self) -> float:
        """Iteration 0 once more, without its projection."""
        return self.method.step(self.instance, 0, self._start_point(), self._controls(0)).residual

    def _start_point(self) -> Array:
        return self.ranks.on_root(lambda: self.instance.region.project(self.instance.x0[None])[0].copy())

    def finish(self, callback: Callback | None = None) -> Result:
        """Iterate to the end, save, and return the result on every rank."""
        conflict: list[int] = []
        try:
            status = self._iterate(callback)
        except Infeasible as proof:
            status, conflict = "infeasible", proof.members
        except Stalled:
            status = "stalled"
        except (InputError, RunError):
            if self.state.n:
                with suppress(RunError):  # the first failure is the one to report
                    self._save(lambda: self.snapshot("failed"))
            raise
        if status in ("interrupted", "max-time") and self.output:  # the job may not outlive one more sweep
            self._save(lambda: self.snapshot(status))
        x = self.state.x
        try:
            if status == "stalled":
                status, x = self.judge.after_stall(self.state, self.controls.r)
            residual = self.judge.residual(x, self.controls.r)
        except Infeasible as proof:
            status, conflict, residual = "infeasible", proof.members, math.inf
        result = self.ranks.on_root(lambda: self._result(status, x, residual, conflict))
        self._save(lambda: result)
        return result

    def _iterate(self, callback: Callback | None) -> str:
        instance, ranks, state, judge, clock = self.instance, self.ranks, self.state, self.judge, time.perf_counter
        if state.n == 0:
            state.x = state.best_x = self._start_point()
            # A weak operator barely moves a point that is far from its solutions, and only solving it shows that.
            state.unsettled = math.inf if self.method.extra_cuts and self.pulls.costly else 0.0
        halt = self._check_in(None, None)
        while True:
            self.controls = self._controls(state.n)
            if status := judge.before_sweep(state) or halt:
                return status
            started = clock() - ranks.waiting
            step = self.method.step(instance, state.n, state.x, self.controls)
            status = judge.after_sweep(state, step, self.controls.r)
            self.ledger.spent["sweep"] += clock() - ranks.waiting - started
            if status:
                return status

            x = state.x
            with self.outer.all_or_nothing() if ranks.is_root else nullcontext():
                state.x, state.unsettled = self._advance(step)
            state.n, moved, self.last_residual = state.n + 1, instance.space.norm(state.x - x), step.residual
            judge.after_projection(state, moved)
            halt = self._check_in(callback, (x, step, moved))

    def _advance(self, step: Step) -> tuple[Array, float]:
        """x_{n+1}, and how far its projection is from exact."""
        ranks, state = self.ranks, self.state
        found = ranks.on_root(partial(self._project, step))
        if not (self.method.extra_cuts and self.pulls.families):
            return found
        started = time.perf_counter() - ranks.waiting
        settled = self.pulls.settle(state.n, state.x, found[0], step, self.controls.r, self.judge.allowed(found[0]))
        self.ledger.spent["sweep"] += time.perf_counter() - ranks.waiting - started
        return settled or found

    def _project(self, step: Step) -> tuple[Array, float]:
        started = time.perf_counter()
        x = self.outer.advance(self.state.n, self.state.x, step.cuts)
        self.ledger.spent["projection"] += time.perf_counter() - started
        return x, self.outer.unsettled()

    def _check_in(self, callback: Callback | None, done: tuple[Array, Step, float] | None) -> str | None:
        """Record the iteration just done, and agree whether any rank has a reason to halt."""
        halt, failure, limit = 0, None, self.settings.max_time
        try:
            if self.recorder is not None:
                started = time.perf_counter()
                if done is not None:
                    self.recorder.append(self._row(*done))
                if self.recorder.is_due(self.state.n):
                    self.recorder.save(self._record(self.snapshot("running")))
                self.ledger.spent["writing"] += time.perf_counter() - started
            if limit is not None and self.ledger.this_call() >= limit:
                halt = 1
            if (callback is not None and done is not None and self._tell(callback, done[2])) or signals.arrived():
                halt = 2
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

    def _save(self, result: Callable[[], Result]) -> None:
        if self.output:
            self.ranks.on_root(lambda: None if self.recorder is None else self.recorder.save(self._record(result())))

    def _row(self, x: Array, step: Step, moved: float) -> Row:
        instance, error = self.instance, self.judge.error(x)
        j = step.j - instance.equilibria.size + 1 if step.j >= 0 else 0
        lengths = instance.space.norm(x - instance.x0), math.nan if error is None else error
        return Row(step.i + 1, j, step.residual, moved, self.ledger.seconds(), *lengths, x, step.y, step.z)

    def _record(self, result: Result) -> Record:
        instance, schedule = self.instance, self.schedule
        facts = {
            "alpha": "1/(n+2)" if schedule.alpha is None else schedule.alpha,
            "beta": schedule.beta,
            "r": schedule.r,
            "N": instance.equilibria.size,
            "M": instance.mappings.size,
            "problem": instance.problem.origin.name,
            "shape": instance.problem.shape,
            "mpi": self.ranks.library(),
        }
        saved = vars(self.settings).copy(), vars(self.state).copy(), self.outer.save(), self.ledger.totals()
        return Record(result, _plain(facts), instance.x0, instance.problem.weights, _plain(saved[0]), *saved[1:])

    def snapshot(self, status: str) -> Result:
        """The run as it stands, without another sweep. For rank 0 only."""
        return self._result(status, self.state.x, self.last_residual, [], explain=False)

    def _result(self, status: str, x: Array, residual: float, conflict: list[int], explain: bool = True) -> Result:
        instance = self.instance
        members, pulls = self.outer.pulls() if explain and not conflict else (np.empty(0, np.int64), np.empty(0))
        conflict = sorted(conflict, key=lambda member: (member < 0, member))
        culprits = endings.listing(lambda k: instance.name(conflict[k]), len(conflict))
        guilty = instance.by_role(np.array(conflict, np.int64), np.zeros(len(conflict)))
        message = endings.message(status, self.state.n, self.settings, self.output, culprits, instance.traits.noise)
        form = instance.problem.form
        return Result(
            status=status,
            x=x,
            answer=form.shape(x),
            iterations=self.state.n,
            residual=residual,
            distance=instance.space.norm(x - instance.x0),
            error=self.judge.error(x),
            method=self.settings.method,
            ranks=self.ranks.size,
            output=self.output,
            message=form.why_empty if form.why_empty and status == "infeasible" else message,
            objective=None if form.objective is None or status == "infeasible" else form.objective(x),
            binding=instance.by_role(members, pulls),
            conflict={role: list(found) for role, found in guilty.items()},
            remarks={
                "binding": endings.listing(lambda k: f"{instance.name(members[k])} × {pulls[k]:.3g}", len(members))
            },
            evaluations=int(self.ledger.totals()["evaluations"]),
            read_seconds=instance.read_seconds,
            solve_seconds=self.ledger.seconds(),
        )


def _plain(values: dict[str, Any]) -> dict[str, Any]:
    return {name: "function" if callable(value) else value for name, value in values.items()}
