"""Reading and writing."""

import tempfile
from pathlib import Path

import numpy as np

import mpihybrid as mh
from mpihybrid.tables.reader import read_table

from . import ours
from .harness import Figures, fastest, line, ratio, require, timed


def csv() -> None:
    """a CSV file of a million rows, against numpy.loadtxt"""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for columns, form in ((1, "%.6f"), (5, "%.6f"), (5, "%.17g")):
            np.savetxt(path, np.random.default_rng(0).standard_normal((1_000_000, columns)), form, delimiter=",")
            plain, expected = timed(lambda: np.loadtxt(path, delimiter=",", ndmin=2), runs=3)
            seconds, table = timed(lambda: read_table(path), runs=3)
            require(np.array_equal(table.values, expected), "the tables differ")
            ratio(f"{columns} × {form}: {seconds:.2f} s / {plain:.2f} s", seconds / plain, most=2)


def long_run() -> Figures:
    return ours.with_phases(mh.load("integral", points=20_000, M=100), method="hybrid", tol=0, max_time=45)


def checkpoints() -> None:
    """45 seconds of the hybrid method in d = 20,000, with the default checkpoints"""
    found = fastest(long_run, ranks=1, runs=1)
    line(f"{found['iterations']} iterations", ours.split(found))
    ratio("writing, in % of the run", 100 * found["writing"] / found["seconds"], most=5)
