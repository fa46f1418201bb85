"""A model of time against ranks, from one rank's phases and the measured cost of messages."""

import math
import os
from unittest import mock

import numpy as np

import mpihybrid as mh
from mpihybrid.parallel.ranks import Ranks

from . import dense, ours, scans, sparse
from .harness import Figures, fastest, line, timed

_RANKS = (1, 2, 16, 256, 4096)


def messages() -> Figures:
    ranks, large = Ranks(), np.zeros(2**20)
    latency = timed(lambda: [ranks.maxloc(0.0, 0) for _ in range(2000)], runs=3)[0] / 2000
    return {
        "seconds": latency,
        "bandwidth": large.nbytes / timed(lambda: (ranks.share(large), ranks.maxloc(0.0, 0)), runs=10)[0],
    }


def paper_phases() -> Figures:
    mh.solve(mh.load("paper", N=10, M=10))
    return ours.with_phases(mh.load("paper"), method="hybrid", max_iter=1000)


def warm_metric(points: int) -> Figures:
    mh.solve(mh.load("metric"))
    return sparse.phases_metric(points)


def model() -> None:
    """predicted seconds over TCP; only 1 and 2 ranks are measured"""
    links = {"shared memory": fastest(messages, ranks=2)}
    with mock.patch.dict(os.environ, MPIR_CVAR_NOLOCAL="1", MPIR_CVAR_CH4_NETMOD="ofi", FI_PROVIDER="tcp"):
        link = links["TCP"] = fastest(messages, ranks=2)
    for name, one in links.items():
        line(
            f"{name}: a small collective; bandwidth",
            f"{1e6 * one['seconds']:.1f} µs; {one['bandwidth'] / 1e9:.1f} GB/s",
        )
    # For each iteration or pass: the collectives, and the bytes that are broadcast and that are gathered.
    workloads = {
        "paper, hybrid, 1,000 iterations": ((paper_phases,), 7, 56, 0),
        "2,000,000 half-spaces": ((dense.our_half_spaces, 2_000_000), 11, 24 * 100, 2621 * (800 + 72)),
        "metric, 600 points": ((warm_metric, 600), 11, 24 * 179_700, 179_700 * (56 + 72) // 2),
        "256×256 scan, 360 views": ((scans.our_iterations,), 7, 24 * 256**2, 0),
    }
    for name, (task, collectives, broadcast, gathered) in workloads.items():
        one, two = (fastest(*task, ranks=ranks, runs=1) for ranks in (1, 2))
        serial, predicted = one["seconds"] - one["sweep"], []
        for ranks in _RANKS:
            traffic = math.ceil(math.log2(ranks)) * (collectives * link["seconds"] + broadcast / link["bandwidth"])
            traffic += (1 - 1 / ranks) * gathered / link["bandwidth"]
            predicted.append(
                f"{ranks}: {one['sweep'] / ranks + serial + one.get('passes', one['iterations']) * traffic:.3g}"
            )
        line(name, f"{', '.join(predicted)}; measured on 2: {two['seconds']:.3g}")
        line("", f"sweeps {one['sweep']:.3g}, rank 0 alone {serial:.3g}: equal at {one['sweep'] / serial:.0f} ranks")
