"""Hands a run's history and checkpoints to whoever keeps them."""

import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from ..base.arrays import Array
from ..base.pacing import Value
from ..methods.step import Step
from .record import Recorder
from .report import Ending
from .result import Result

if TYPE_CHECKING:
    from .driver import Run

_UNFINISHED = ("max-time", "interrupted", "running")


class Checkpoints:
    def __init__(self, run: "Run") -> None:
        self._run = run
        self.recorder: Recorder | None = None  # only rank 0 has one

    def record(self, done: tuple[Array, Step, float] | None = None) -> None:
        """Add the iteration just done, if any, and write a checkpoint if one is due. It does not communicate."""
        run, started = self._run, time.perf_counter()
        if self.recorder is None:
            return
        if done is not None:
            self.recorder.append(run.reporter.row(*done))
        if self.recorder.is_due(run.state.n):
            self._write(self._snapshot("running"), run.watch.pace.notes())
        run.ledger.spent["writing"] += time.perf_counter() - started

    def save(self, result: Result) -> None:
        """For all ranks."""
        self._save(lambda: result)

    def save_as_it_stands(self, status: str) -> None:
        """For all ranks. It takes no sweep."""
        self._save(lambda: self._snapshot(status))

    def _save(self, result: Callable[[], Result]) -> None:
        run = self._run
        if run.output:
            parts = run.ranks.gather(run.watch.pace.notes())[::-1]  # rank 0's prevail, since only they hold C_n
            notes = {key: note for part in parts for key, note in part.items()}
            run.ranks.on_root(lambda: self._write(result(), notes))

    def _write(self, result: Result, notes: dict[str, Value]) -> None:
        run, kept = self._run, notes if result.status in _UNFINISHED else {}
        if self.recorder is not None:
            self.recorder.save(run.reporter.record(result, run.state, run.outer, run.schedule, kept))

    def _snapshot(self, status: str) -> Result:
        run = self._run
        ending = Ending(status, run.state.x, run.last_residual, explained=False)
        return run.reporter.result(ending, run.state.n, run.outer)
