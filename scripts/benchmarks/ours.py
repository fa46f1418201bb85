"""Measures mpihybrid itself."""

import tempfile
from collections.abc import Callable
from typing import Any

import h5py
from mpi4py import MPI

import mpihybrid as mh

from .harness import Figures, fastest, peak_megabytes, ratio, require


def figures(result: mh.Result) -> Figures:
    names = ("status", "iterations", "residual", "distance", "error", "error_bound", "read_seconds")
    return {"seconds": result.solve_seconds, **{name: getattr(result, name) for name in names}}


def with_phases(problem: mh.Problem, **options: Any) -> Figures:
    """The figures of a run that writes its file, with rank 0's time in each phase and every rank's peak memory."""
    with tempfile.TemporaryDirectory() as folder:
        output = MPI.COMM_WORLD.bcast(f"{folder}/run.h5")
        result = mh.solve(problem, output=output, **options)
        with h5py.File(output, locking=False) as file:
            phases = dict(file["timing"].attrs)
            if "checkpoint/outer/ascent-progress" in file:
                phases["passes"] = file["checkpoint/outer/ascent-progress"][2]
        return {**figures(result), **phases, "megabytes": peak_megabytes()}


def split(found: Figures) -> str:
    return ", ".join(f"{phase} {found[phase]:.3g} s" for phase in ("sweep", "waiting", "projection", "writing"))


def on_two_ranks(job: Callable[[], Figures], least: float) -> None:
    one, two = (fastest(job, ranks=ranks, runs=1) for ranks in (1, 2))
    require(two["status"] == "converged" and one["distance"] == two["distance"], "the iterates differ")
    ratio(f"1 rank / 2 ranks: {one['seconds']:.3g} s / {two['seconds']:.3g} s", one["seconds"] / two["seconds"], least)
