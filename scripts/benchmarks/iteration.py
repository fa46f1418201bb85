"""The cost of the paper's own iteration."""

from typing import Any

import daqp
import numpy as np

import mpihybrid as mh

from . import ours
from .harness import Figures, fastest, line, ratio, require, timed

N, M = 2_000_000, 3_000_000


def _parameters() -> tuple[Any, Any]:
    return -1 + 2 * np.arange(1, N + 1) / (N + 1), 2 - np.arange(1, M + 1) / (M + 1)


def numpy_paper(iterations: int) -> Figures:
    (xi, c), beta = _parameters(), M / (2 * M + 2)

    def iterate() -> float:
        x = 1.0
        for n in range(iterations):
            alpha = 1 / (n + 2)
            ys = np.where(x < xi, x, xi + np.arctan(x - xi))
            y = ys[np.argmax(np.abs(ys - x))]
            zs = alpha * x + (1 - alpha) * (y - c * ((1 - beta) * max(y, 0) ** 2))
            x = (x + zs[np.argmax(np.abs(zs - x))]) / 2
        return x

    seconds, x = timed(iterate)
    return {"seconds": seconds, "x": x}


def read_only() -> Figures:
    import numba

    total, (xi, c) = numba.njit(fastmath=True)(lambda values: values.sum()), _parameters()
    return {"seconds": timed(lambda: [total(xi) + total(c) for _ in range(100)], runs=4)[0] / 100}


def hybrid_paper(iterations: int) -> Figures:
    mh.solve(mh.load("paper", N=10, M=10), "hybrid", max_iter=1)  # loads the kernels
    result = mh.solve(mh.load("paper"), "hybrid", max_iter=iterations)
    return {**ours.figures(result), "x": result.x[0]}


def accelerated_paper() -> Figures:
    return ours.figures(mh.solve(mh.load("paper"), stop="error", tol=1e-6))


def paper() -> None:
    """1,000 iterations of the full example, and then the accelerated method to an error of 1e-6"""
    plain = fastest(numpy_paper, 1000, runs=1)
    one, two = (fastest(hybrid_paper, 1000, ranks=ranks) for ranks in (1, 2))
    require(one["x"] == two["x"] and abs(one["x"] - plain["x"]) < 1e-10, "the iterates differ")
    for name, found in (("NumPy on whole arrays", plain), ("hybrid, 1 rank", one), ("hybrid, 2 ranks", two)):
        line(name, f"{found['seconds']:.3g} ms an iteration")
    line("only reading the parameters", f"{1e3 * fastest(read_only)['seconds']:.3g} ms")
    ratio("NumPy / 1 rank", plain["seconds"] / one["seconds"], least=15)
    ratio("1 rank / 2 ranks", one["seconds"] / two["seconds"], least=1.3)
    fast = fastest(accelerated_paper, ranks=1)
    require(fast["error"] <= 1e-6, "the accelerated method missed ξ_1")
    seconds = fast["seconds"] + fast["read_seconds"]
    line("accelerated, with set-up and loading Numba", f"{seconds:.3g} s, error {fast['error']:.1e}")
    ratio("that, in NumPy iterations", 1000 * seconds / plain["seconds"], most=20)


def busy_problem(members: int = 64) -> mh.Problem:
    """Each member is a contraction towards 0 that takes 400 rounds of sin to evaluate."""
    rates = np.linspace(0.99, 0.999, members)[:, None]

    def apply(X: Any, idx: Any) -> Any:
        for _ in range(400):
            X = np.sin(X * rates[idx])
        return X

    return mh.Problem(np.linspace(-1, 1, 256), mappings=mh.Mappings(members, apply, tile=4))


def busy() -> Figures:
    return ours.figures(mh.solve(busy_problem(), "hybrid", max_iter=30))


def compute_bound() -> None:
    """64 expensive Python members, 30 iterations"""
    one, two = (fastest(busy, ranks=ranks) for ranks in (1, 2))
    require(one["distance"] == two["distance"], "the iterates differ")
    line("1 rank, 2 ranks", f"{one['seconds']:.3g} s, {two['seconds']:.3g} s")
    ratio("1 rank / 2 ranks", one["seconds"] / two["seconds"], least=1.8)


def _tiny_data() -> tuple[Any, ...]:
    random = np.random.default_rng(0)
    roots, A = random.standard_normal((5, 5, 2)), random.standard_normal((5, 5))
    return 3 * random.standard_normal(5), roots @ roots.mT, A / np.linalg.norm(A, axis=1)[:, None], random.random(5)


_TINY_R, _TINY_ITERATIONS = 0.01, 500


def bare_tiny() -> Figures:
    x0, B, A, b = _tiny_data()

    def iterate() -> Any:
        x, normals = x0, np.empty((_TINY_ITERATIONS, 5))
        upper, lower, sense = np.empty(len(normals)), np.full(len(normals), -np.inf), np.zeros(len(normals), np.intc)
        for n in range(_TINY_ITERATIONS):
            alpha = 1 / (n + 2)
            Y = x - _TINY_R * (B @ x)
            y = Y[np.argmax(np.linalg.norm(Y - x, axis=1))]
            Z = alpha * x + (1 - alpha) * (y - np.maximum(A @ y - b, 0)[:, None] * A)
            z = Z[np.argmax(np.linalg.norm(Z - x, axis=1))]
            normals[n] = (x - z) / np.linalg.norm(x - z)
            upper[n], m = normals[n] @ ((x + z) / 2 - x0), n + 1
            step, _, _, info = daqp.solve(None, None, normals[:m], upper[:m], lower[:m], sense[:m], primal_tol=1e-14)
            x, sense[:m] = x0 + step, info["lam"] > 0
        return x

    seconds, x = timed(iterate, runs=7)
    return {"seconds": seconds, "distance": np.linalg.norm(x - x0)}


def our_tiny(built_in: bool) -> Figures:
    x0, B, A, b = _tiny_data()

    def operator(X: Any, idx: Any) -> Any:
        return (B[idx] @ X[:, :, None])[:, :, 0]

    def apply(X: Any, idx: Any) -> Any:
        return X - np.maximum(np.vecdot(A[idx], X) - b[idx], 0)[:, None] * A[idx]

    families: Any = mh.AffineVI(B), mh.Linear(A, upper=b)
    if not built_in:
        families = mh.Equilibria(5, operator, cocoercivity=_TINY_R, tile=5), mh.Mappings(5, apply, tile=5)
    problem = mh.Problem(x0, None, *families)
    seconds, result = timed(lambda: mh.solve(problem, "hybrid", r=_TINY_R, tol=0, max_iter=_TINY_ITERATIONS), runs=7)
    require(result.iterations == _TINY_ITERATIONS, "the run ended early")
    return {"seconds": seconds, "distance": result.distance}


def tiny() -> None:
    """d = 5, five variational inequalities and five half-spaces, 500 iterations"""
    bare = fastest(bare_tiny)
    line("bare NumPy with warm-started DAQP", f"{1e6 * bare['seconds'] / _TINY_ITERATIONS:.0f} µs an iteration")
    for name, built_in in (("built-in families", True), ("Python functions", False)):
        found = fastest(our_tiny, built_in, ranks=1)
        require(abs(found["distance"] - bare["distance"]) < 1e-2 * bare["distance"], "the iterates differ")
        line(f"hybrid, {name}", f"{1e6 * found['seconds'] / _TINY_ITERATIONS:.0f} µs an iteration")
        ratio("that / bare", found["seconds"] / bare["seconds"], most=3)
