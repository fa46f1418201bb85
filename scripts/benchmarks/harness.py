"""Runs each measurement in a process of its own, and prints the figures."""

import importlib
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

Figures = dict[str, Any]


def measure(function: Callable[..., Figures], *arguments: Any, ranks: int = 0, limit: float = 3600) -> Figures | None:
    """The function's figures from a fresh process, under mpiexec if `ranks` is given. None if it hits the limit."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks else []
    command = [*launcher, sys.executable, "-m", __name__, function.__module__, function.__name__, json.dumps(arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, start_new_session=True) as process:
        try:
            printed, _ = process.communicate(timeout=limit)
        except subprocess.TimeoutExpired:
            return None
        finally:
            if process.poll() is None:  # at the limit, or after a Ctrl-C, which does not reach its process group
                os.killpg(process.pid, signal.SIGKILL)
    if process.returncode:
        raise SystemExit(f"{function.__name__} failed")
    return json.loads(printed.splitlines()[-1])


def fastest(function: Callable[..., Figures], *arguments: Any, ranks: int = 0, runs: int = 3) -> Figures:
    found = [measure(function, *arguments, ranks=ranks) for _ in range(runs)]
    return min(filter(None, found), key=lambda figures: figures["seconds"])


def timed(work: Callable[[], Any], runs: int = 1) -> tuple[float, Any]:
    """The shortest of the times, and the result."""
    times = []
    for _ in range(runs):
        started = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - started)
    return min(times), result


def peak_megabytes() -> list[float]:
    """Of each rank."""
    from mpi4py import MPI

    with open("/proc/self/status") as status:
        peak = next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))
    return MPI.COMM_WORLD.allgather(round(peak / 1024))


def require(holds: bool, what: str) -> None:
    if not holds:
        raise SystemExit(f"Wrong answer: {what}")


def line(name: str, text: str) -> None:
    print(f"  {name:<46} {text}", flush=True)


def ratio(name: str, value: float, least: float | None = None, most: float | None = None) -> None:
    met = (least is None or value >= least) and (most is None or value <= most)
    target = f"at least {least:g}" if least is not None else f"at most {most:g}" if most is not None else ""
    line(name, f"{value:.3g}" + (f"  ({target}: {'met' if met else 'MISSED'})" if target else ""))


if __name__ == "__main__":
    figures = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])(*json.loads(sys.argv[3]))
    if os.environ.get("PMI_RANK", os.environ.get("OMPI_COMM_WORLD_RANK", "0")) == "0":
        print(json.dumps(figures, default=float))
