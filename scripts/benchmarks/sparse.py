"""Large sparse problems."""

from typing import Any

import numba
import numpy as np
from scipy import sparse

import mpihybrid as mh

from . import ours, peers, planted
from .harness import Figures, fastest, line, ratio, require, timed


def noisy_distances(points: int) -> Any:
    random = np.random.default_rng(1)
    places, noise = random.random((points, 2)), np.triu(random.standard_normal((points, points)), 1)
    return np.linalg.norm(places - places[:, None], axis=2) * np.exp(0.1 * (noise + noise.T))


@numba.njit
def _dykstra_cycle(X: Any, corrections: Any) -> float:
    """One visit to every triangle of the upper half of X. Returns the largest violation that it met."""
    n, at, worst = len(X), 0, 0.0
    for i in range(n):
        for j in range(i + 1, n):
            a = X[i, j]
            for k in range(j + 1, n):
                b, c = X[i, k], X[j, k]
                for _ in range(3):
                    excess = a - b - c
                    if excess > 0 or corrections[at] > 0:
                        worst, change = max(worst, excess), max(excess / 3, -corrections[at])
                        corrections[at] += change
                        a, b, c = a - change, b + change, c + change
                    a, b, c, at = b, c, a, at + 1
                X[i, k], X[j, k] = b, c
            X[i, j] = a
    return worst


def _worst_triangle(X: Any) -> float:
    return max(float((X - X[:, k, None] - X[k]).max()) for k in range(len(X)))


def dykstra_metric(points: int, violation: float) -> Figures:
    table = noisy_distances(points)
    X, corrections = np.triu(table), np.zeros(points * (points - 1) * (points - 2) // 2)
    _dykstra_cycle(np.zeros((3, 3)), np.zeros(3))

    def cycles() -> int:
        count = 1
        while _dykstra_cycle(X, corrections) > violation:
            count += 1
        return count

    seconds, count = timed(cycles)
    return {"seconds": seconds, "iterations": count, "distance": np.linalg.norm(X + X.T - table)}


def our_metric(points: int) -> Figures:
    mh.solve(mh.nearest_metric(noisy_distances(30)))  # loads the kernels, as for the peer
    result = mh.solve(mh.nearest_metric(noisy_distances(points)))
    return {**ours.figures(result), "violation": _worst_triangle(result.answer)}


def metric() -> None:
    """noisy distances in the unit square, on one rank, against compiled cyclic Dykstra at the same worst violation"""
    for points, target in ((200, 10), (300, 30)):
        found = fastest(our_metric, points, ranks=1)
        peer = fastest(dykstra_metric, points, found["violation"], runs=1)
        require(abs(found["distance"] / peer["distance"] - 1) < 1e-6, "the distances differ")
        line(
            f"{points} points, violation {found['violation']:.0e}",
            f"{found['seconds']:.3g} s, {found['iterations']} iterations",
        )
        line("Dykstra", f"{peer['seconds']:.3g} s, {peer['iterations']} cycles")
        ratio("Dykstra / mpihybrid", peer["seconds"] / found["seconds"], least=target)


def phases_metric(points: int) -> Figures:
    return ours.with_phases(mh.nearest_metric(noisy_distances(points)))


def large_metric() -> None:
    """1,000 points: 498,501,000 inequalities in 499,500 unknowns"""
    one, two = (fastest(phases_metric, 1000, ranks=ranks, runs=1) for ranks in (1, 2))
    require(two["status"] == "converged" and one["distance"] == two["distance"], "the metric")
    for name, found in (("1 rank", one), ("2 ranks", two)):
        line(name, f"{found['seconds']:.3g} s, {found['iterations']} iterations: {ours.split(found)}")
    ratio("1 rank / 2 ranks", one["seconds"] / two["seconds"], least=1.3)
    ratio(f"peak GB of a rank (MiB: {two['megabytes']})", max(two["megabytes"]) * 2**20 / 1e9, most=2)


def polyhedra() -> None:
    """sparse polyhedra in a warm process, against PIQP given each whole problem"""
    totals = np.zeros(2)
    for kind in ("convex", "grid", "cube", "random"):
        p = planted.structured(kind)
        problem = mh.Problem(p.x0, mappings=mh.Linear(p.A, p.lower, p.upper), solution=p.answer)
        result = min((mh.solve(problem, tol=1e-11) for _ in range(3)), key=lambda result: result.solve_seconds)
        seconds, x = timed(peers.piqp(p, 1e-11), runs=1 if kind == "random" else 3)
        require(max(result.error or 0, np.linalg.norm(x - p.answer)) < 1e-6, kind)
        line(
            f"{kind}, {p.A.shape[0]:,} rows in d = {len(p.x0):,}", f"{result.solve_seconds:.3g} s; PIQP {seconds:.3g} s"
        )
        totals += (result.solve_seconds, seconds) if kind != "random" else 0
    ratio("mpihybrid / PIQP, without the random rows", totals[0] / totals[1], most=3)


def calibration(n: int = 100_000) -> None:
    """100,000 survey weights that meet 900 totals and stay within 30% of their design"""
    random = np.random.default_rng(1)
    design = random.uniform(5, 50, n)
    A = sparse.vstack(
        [sparse.csr_array((np.ones(n), (random.integers(k, size=n), np.arange(n)))) for k in (830, 20, 50)]
    ).tocsr()
    totals, limits = A @ (design * random.uniform(0.75, 1.3, n)), (0.7 * design, 1.3 * design)
    plain, x = timed(lambda: peers.quadratic(sparse.diags_array(1 / design), -np.ones(n), A, totals, totals, *limits))
    problem = mh.Problem(design, mh.Box(*limits), mappings=mh.Linear(A, totals, totals), weights=1 / design)
    seconds, result = timed(lambda: mh.solve(problem), 2)
    require(np.abs(result.x - x).max() < 1e-3, "the weights differ")
    ratio(f"PIQP / mpihybrid: {plain:.3g} s / {seconds:.3g} s", plain / seconds, least=2)


def correlation(n: int = 500) -> None:
    """a 500×500 table with a weight for each entry, against SCS"""
    import scs

    random, (i, j) = np.random.default_rng(1), np.triu_indices(n)
    noise, weights = (np.triu(random.uniform(*ends, (n, n)), 1) for ends in ((-0.3, 0.3), (0.2, 5)))
    table, weights = (np.corrcoef(random.standard_normal((n, 10))) + noise + noise.T).clip(-1, 1), weights + weights.T
    off, places = i != j, np.flatnonzero(i != j)
    A = sparse.csc_matrix((np.full(len(places), -(2**0.5)), (places, np.arange(len(places)))), (len(i), len(places)))
    w, t = weights[i[off], j[off]], table[i[off], j[off]]
    data = {"P": sparse.diags(w, format="csc"), "c": -w * t, "A": A, "b": 1.0 * ~off}
    plain, found = timed(lambda: scs.solve(data, {"s": [n]}, eps_abs=1e-8, eps_rel=1e-8, verbose=False))
    seconds, result = timed(lambda: mh.solve(mh.nearest_correlation(table, weights=weights)))
    require(np.abs(result.answer[i[off], j[off]] - found["x"]).max() < 1e-5, "the tables differ")
    ratio(f"SCS / mpihybrid: {plain:.3g} s / {seconds:.3g} s", plain / seconds, least=1)
