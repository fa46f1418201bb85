"""Other solvers, each given the whole problem at a tolerance near our default. Each returns a function that solves it.

Conversions to a solver's own formats happen before the clock starts.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from .planted import Polyhedron

Solve = Callable[[], Any]


def daqp(p: Polyhedron) -> Solve:
    import daqp

    A = p.A.toarray() if sparse.issparse(p.A) else p.A
    upper, lower = p.upper - A @ p.x0, p.lower - A @ p.x0
    sense = np.where(p.lower == p.upper, 5, 0).astype(np.intc)
    return lambda: p.x0 + daqp.solve(None, None, A, upper, lower, sense, primal_tol=1e-8)[0]


def piqp(p: Polyhedron, tolerance: float = 1e-8) -> Solve:
    import piqp

    equal, is_sparse = p.lower == p.upper, sparse.issparse(p.A)
    stored = sparse.csc_matrix if is_sparse else np.asfortranarray
    identity = sparse.eye_array(len(p.x0)) if is_sparse else np.eye(len(p.x0))
    data = stored(identity), -p.x0, stored(p.A[equal]), p.upper[equal], stored(p.A[~equal])

    def solve() -> Any:
        solver = piqp.SparseSolver() if is_sparse else piqp.DenseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
        solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tolerance / 10
        solver.setup(*data, p.lower[~equal], p.upper[~equal])
        solver.solve()
        return solver.result.x.copy()

    return solve


def _clarabel(x0: Any, A: Any, b: Any, cones: list[Any]) -> Solve:
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    identity, A = sparse.identity(len(x0), format="csc"), sparse.csc_matrix(A)
    return lambda: np.array(clarabel.DefaultSolver(identity, -x0, A, b, cones, settings).solve().x)


def clarabel_cones(x0: Any, centers: Any, radii: Any) -> Solve:
    from clarabel import SecondOrderConeT

    count, d = centers.shape
    A = sparse.kron(np.ones((count, 1)), sparse.eye_array(d + 1, d, k=-1), format="csc")
    return _clarabel(x0, A, np.column_stack((radii, centers)).ravel(), [SecondOrderConeT(d + 1)] * count)


def quadratic(P: Any, c: Any, A: Any, lower: Any, upper: Any, least: Any, most: Any) -> Any:
    """The minimizer of ½ xᵀP x + c x, by PIQP."""
    import piqp

    equal, solver = lower == upper, piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-9
    P, E, G = map(sparse.csc_matrix, (P, A[equal], A[~equal]))
    solver.setup(P, c, E, upper[equal], G, lower[~equal], upper[~equal], least, most)
    solver.solve()
    return solver.result.x.copy()


def worst_rows_to_daqp(p: Polyhedron) -> Solve:
    """The strongest simple rival: it solves over the rows that were violated most, until none is left."""
    import daqp

    def solve() -> Any:
        x, held, count = p.x0, np.empty(0, int), 3 * len(p.x0)
        while (excess := p.A @ x - p.upper).max() > 1e-9:
            held = np.union1d(held, np.argpartition(-excess, count)[:count])
            rows = p.A[held]
            x = p.x0 + daqp.solve(None, None, rows, p.upper[held] - rows @ p.x0, primal_tol=1e-10)[0]
        return x

    return solve
