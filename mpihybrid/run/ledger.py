"""Keeps account of a run's time and work."""

import time
from collections.abc import Callable
from typing import TypeVar

from ..parallel.instance import Instance

T = TypeVar("T")


class Ledger:
    """The times are this rank's. Totals count from the run's start, before any resume."""

    def __init__(self, instance: Instance) -> None:
        self._instance = instance
        self.spent = dict.fromkeys(("sweep", "projection", "writing"), 0.0)
        self._earlier = dict.fromkeys((*self.spent, "waiting", "evaluations", "seconds"), 0.0)
        instance.ranks.waiting = 0.0

    def carry_on_from(self, totals: dict[str, float]) -> None:
        self._earlier = {**totals, "evaluations": totals["evaluations"] - self._instance.evaluations}

    def projecting(self, work: Callable[[], T]) -> T:
        started = time.perf_counter()
        try:
            return work()
        finally:
            self.spent["projection"] += time.perf_counter() - started

    def members_clock(self) -> float:
        """A clock that stands still while this rank waits or projects."""
        return time.perf_counter() - self._instance.ranks.waiting - self.spent["projection"]

    def seconds(self) -> float:
        """Of solving."""
        return self._earlier["seconds"] + time.perf_counter() - self._instance.loaded_at

    def totals(self) -> dict[str, float]:
        now = {**self.spent, "waiting": self._instance.ranks.waiting, "evaluations": self._instance.evaluations}
        return {**{name: self._earlier[name] + value for name, value in now.items()}, "seconds": self.seconds()}
