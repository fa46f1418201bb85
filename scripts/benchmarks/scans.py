"""Tomography, where thousands of rows bind."""

import time
from typing import Any

import numpy as np
from scipy import sparse

import mpihybrid as mh
from mpihybrid.examples.tomography import Rays, phantom

from . import ours
from .harness import Figures, fastest, line, ratio, require

SIZE, VIEWS = 256, 360


def _momentum_on_the_dual(A: Any, lower: Any, upper: Any, seconds: float) -> Any:
    """FISTA with restarts, for unit rows and the box from 0 to 1."""
    deadline, probe = time.perf_counter() + seconds, np.full(A.shape[1], 1 / SIZE)
    for _ in range(5):
        probe = probe / np.linalg.norm(probe)
        probe = (A @ probe) @ A
    step, last, trend, age = 1 / np.linalg.norm(probe), np.zeros(len(lower)), 0.0, 0
    while time.perf_counter() < deadline:
        trial = last + age / (age + 3) * trend
        picture = np.clip(-(trial @ A), 0, 1)
        pushed = trial + step * (A @ picture)
        dual = pushed - np.clip(pushed, step * lower, step * upper)
        trend, last = dual - last, dual
        age = age + 1 if (dual - trial) @ trend >= 0 else 0
    return picture


def at_equal_times(*limits: float) -> Figures:
    A = Rays(SIZE, VIEWS).tocsr()
    A.sort_indices()
    noise = 0.002 * SIZE
    seen = A @ phantom(SIZE).ravel() + np.random.default_rng(0).uniform(-noise, noise, A.shape[0])
    problem = mh.Problem(np.zeros((SIZE, SIZE)), mh.Box(0, 1), mappings=mh.Linear(A, seen - noise, seen + noise))
    lengths = sparse.linalg.norm(A, axis=1)
    unit = sparse.diags_array(1 / lengths) @ A, (seen - noise) / lengths, (seen + noise) / lengths

    def miss(x: Any) -> float:
        return float(np.linalg.norm((np.abs(A @ x - seen) - noise).clip(0) / lengths))

    results = [mh.solve(problem, max_time=seconds) for seconds in limits]
    times = [result.solve_seconds for result in results]
    peers = [miss(_momentum_on_the_dual(*unit, seconds)) for seconds in times]
    return {"seconds": 0, "times": times, "ours": [miss(result.x) for result in results], "peer": peers}


def our_iterations() -> Figures:
    return ours.with_phases(mh.load("tomography", size=SIZE, views=VIEWS), max_iter=10)


def scan() -> None:
    """a 256×256 picture from 360 views, against momentum on the dual, and on two ranks"""
    found = fastest(at_equal_times, 8, 25, runs=1)
    for seconds, own, peer in zip(found["times"], found["ours"], found["peer"], strict=True):
        ratio(f"misses after {seconds:.1f} s, peer / ours: {peer:.3g} / {own:.3g}", peer / own, least=1)
    one, two = (fastest(our_iterations, ranks=ranks, runs=2) for ranks in (1, 2))
    require(one["distance"] == two["distance"], "the iterates differ")
    ratio(f"1 rank / 2 ranks: {one['seconds']:.3g} s / {two['seconds']:.3g} s", one["seconds"] / two["seconds"], 1.5)
    line("peak MiB of each rank", f"{one['megabytes']}, {two['megabytes']}")
    ratio("the most on 2 ranks / 1 rank", max(two["megabytes"]) / one["megabytes"][0], most=0.6)
    ratio("share of the time that is rank 0's alone", (one["projection"] + one["writing"]) / one["seconds"], most=0.05)
