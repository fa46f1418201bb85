"""Equilibrium problems of real size."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import mpihybrid as mh
from mpihybrid.examples.obstacle import membrane
from mpihybrid.examples.traffic import network

from . import ours, peers
from .harness import Figures, fastest, line, peak_megabytes, ratio, require, timed


def our_obstacle(n: int, wind: int) -> Figures:
    M, q, ground = membrane(n, wind)
    result = mh.solve(mh.Problem(0, mh.Box(ground.ravel()), mh.AffineVI(M, q)))
    return {**ours.figures(result), "megabytes": peak_megabytes()[0]}


def peer_obstacle(n: int, wind: int) -> Figures:
    M, q, ground = membrane(n, wind)
    q, floor = np.full(n * n, q), ground.ravel()

    def by_active_sets() -> Any:
        touching, before = floor > 0, None
        while before is None or (touching != before).any():
            x, free = np.where(touching, floor, 0), np.flatnonzero(~touching)
            x[free] = splu(M[free][:, free].tocsc(), "MMD_AT_PLUS_A", options={"SymmetricMode": True}).solve(
                -(M @ x + q)[free]
            )
            before, touching = touching, M @ x + q > x - floor
        return x

    nothing = sparse.csr_array((0, n * n)), np.zeros(0), np.zeros(0)
    seconds, x = timed(by_active_sets if wind else lambda: peers.quadratic(M, q, *nothing, floor, None))
    return {"seconds": seconds, "distance": np.linalg.norm(x)}


def obstacle() -> None:
    """a membrane over an obstacle, against PIQP; with wind, against a sparse active-set method"""
    for n, wind in ((500, 0), (250, 20)):
        found, peer = (fastest(solver, n, wind, runs=1) for solver in (our_obstacle, peer_obstacle))
        require(found["status"] == "converged" and abs(found["distance"] / peer["distance"] - 1) < 1e-3, "the obstacle")
        line(
            f"d = {n * n:,}, wind {wind}",
            f"{found['seconds']:.3g} s, {found['megabytes']} MiB; peer {peer['seconds']:.3g} s",
        )
        ratio("mpihybrid / peer", found["seconds"] / peer["seconds"], most=1 if wind else 2)


def _newton(field: Any, x0: Any, total: float) -> Any:
    """One interior-point solve of the regularized problem over simplices, with a Jacobian from differences."""
    (groups, size), d = x0.shape, x0.size
    sums, x = np.kron(np.eye(groups), np.ones(size)), np.full(d, total / size)
    prices, levels, J = np.ones(d), np.zeros(groups), None
    for _ in range(100):
        values, gap = field(x), x @ prices / d
        misfit = values + 1e-8 * (x - x0.ravel()) - prices + levels @ sums
        if gap < 1e-17 and np.abs(misfit).max() < 1e-11:
            break
        if J is None or np.abs(misfit).max() > 1e-4:
            J = (np.array([field(x + 1e-5 * unit) for unit in np.eye(d)]) - values).T / 1e-5
        system = np.block([[J + np.diag(1e-8 + prices / x), sums.T], [sums, np.zeros((groups, groups))]])
        wanted = 0.1 * gap / x - prices
        step = np.linalg.solve(system, np.r_[wanted - misfit, np.zeros(groups)])
        change = wanted - prices / x * step[:d]
        length = 1 / max(1, 1.01 * (-step[:d] / x).max(), 1.01 * (-change / prices).max())
        x, prices, levels = x + length * step[:d], prices + length * change, levels + length * step[d:]
    return x


def games() -> None:
    """given only as functions, against one interior-point Newton solve"""
    random = np.random.default_rng(1)
    payoffs = random.standard_normal((500, 500))
    yesterday, times, _ = network(5, 0)
    jobs = {
        "a zero-sum game": (random.random((2, 500)) / 500, 1, lambda x: np.r_[payoffs @ x[500:], -x[:500] @ payoffs]),
        "traffic": (yesterday, 100, times),
    }
    for name, (x0, total, field) in jobs.items():
        family = mh.Equilibria(1, gradient=mh.each(lambda x, _: field(x)))
        seconds, result = timed(lambda: mh.solve(mh.Problem(x0, mh.Simplex(total, axis=1), family)))
        plain, x = timed(lambda: _newton(field, x0, total))
        require(result.status == "converged" and np.abs(field(x) - field(result.x)).max() < 1e-4, name)
        ratio(f"{name}, d = {x0.size:,}: {seconds:.3g} s / {plain:.3g} s", seconds / plain, most=10)


def optimal() -> None:
    """the least optimal transport plan, 150×150 with many ties, against HiGHS and then PIQP on the optimal face"""
    import highspy

    n, random = 150, np.random.default_rng(1)
    costs, supply = random.integers(1, 20, (n, n)), random.integers(1, 9, n)
    terms = [[f"x{i}_{j}" for j in range(n)] for i in range(n)]
    rows = [*zip(terms, supply, strict=True), *zip(zip(*terms, strict=True), supply[::-1], strict=True)]
    objective = "\n + ".join(f"{cost} {name}" for cost, name in zip(costs.ravel(), sum(terms, []), strict=True))
    text = "".join(f" r{k}: {' + '.join(names)} = {total}\n" for k, (names, total) in enumerate(rows))

    def by_hand() -> Any:
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.readModel(str(path))
        highs.run()
        lp, priced = highs.getLp(), np.abs(highs.getSolution().col_dual) > 1e-9
        A = sparse.csc_array((lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_)).tocsr()
        totals, zeros = np.array(lp.row_upper_), np.zeros(n * n)
        return peers.quadratic(sparse.eye_array(n * n), zeros, A, totals, totals, zeros, np.where(priced, 0, np.inf))

    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "transport.lp")).write_text(f"Minimize\n {objective}\nSubject To\n{text}End\n")
        (plain, x), (seconds, result) = timed(by_hand, 2), timed(lambda: mh.solve(mh.load(path, optimal=True)), 2)
    require(np.abs(result.x - x).max() < 1e-4, "the plans differ")
    ratio(f"with reading: {seconds:.3g} s / {plain:.3g} s", seconds / plain, most=3)


def sparse_members() -> Figures:
    """Each is an obstacle problem on a patch of its own."""
    M, q, ground = membrane(45, 10)
    count, size = 64, M.shape[0]
    starts = [np.r_[np.zeros(k * size, int), M.indptr, np.full((count - 1 - k) * size, M.nnz)] for k in range(count)]
    matrices = [
        sparse.csr_array((M.data, M.indices + k * size, start), (count * size,) * 2) for k, start in enumerate(starts)
    ]
    family = mh.AffineVI(matrices, q * np.kron(np.eye(count), np.ones(size)))
    return ours.figures(mh.solve(mh.Problem(0, mh.Box(np.tile(ground.ravel(), count)), family)))


def scenarios() -> None:
    """64 sparse members, each with 2,025 of the 129,600 unknowns"""
    ours.on_two_ranks(sparse_members, least=1.6)
