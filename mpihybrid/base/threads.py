"""Threads for rank 0, on the cores of the ranks that wait for it."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import Any

from .pacing import spare_cores

Team = Callable[[Sequence[Callable[[], Any]]], list[Any]]


def _in_turn(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
    return [task() for task in tasks]


@contextmanager
def team(most: int) -> Iterator[Team]:
    """Runs tasks that release the interpreter's lock, and returns their results in order."""
    threads, places = spare_cores()
    if (threads := min(threads, most)) == 1:
        yield _in_turn
        return

    def spread() -> None:
        with suppress(OSError):  # a launcher may have bound this rank to one core
            os.sched_setaffinity(0, places)

    def together(tasks: Sequence[Callable[[], Any]]) -> list[Any]:
        shares = [tasks[k * len(tasks) // threads : (k + 1) * len(tasks) // threads] for k in range(threads)]
        others = [pool.submit(_in_turn, share) for share in shares[1:]]
        return _in_turn(shares[0]) + [result for other in others for result in other.result()]

    with ThreadPoolExecutor(threads - 1, initializer=spread) as pool:
        yield together
