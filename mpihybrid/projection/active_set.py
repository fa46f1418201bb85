"""Dense active-set back ends: DAQP, which is fast, and SciPy's NNLS, which stands nearly parallel rows."""

import daqp
import numpy as np

from ..base.arrays import Array
from .cuts import dense
from .program import NEARLY_EXACT, ROUNDING, Candidate, Program, one_sided


def by_daqp(program: Program, lenient: bool = False) -> Candidate | None:
    """`lenient` is a second try, for rows that depend on each other and agree only to rounding."""
    target, A, lower, upper, bounds, scale, warm = program
    A, rows = dense(A), len(lower)
    shift = A.dot(target)
    lower, upper = lower - shift, upper - shift
    if bounds is not None:  # DAQP wants them first
        lower, upper = np.concatenate((bounds.lower - target, lower)), np.concatenate((bounds.upper - target, upper))
        warm = np.concatenate((warm[rows:], warm[:rows]))
    # Its tolerances are absolute, and its defaults would ignore shallow cuts.
    step, _, flag, info = daqp.solve(
        None,
        None,
        A,
        upper,
        lower,
        dual_start=warm.copy(),
        primal_tol=(NEARLY_EXACT / 10 if lenient else ROUNDING) * scale,
        dual_tol=1e-15 * scale,
        progress_tol=1e-14 * scale * scale,
        fval_bound=1e30 * scale * scale,
        cycle_tol=50,
        eq_reduction=-1,  # with it, the multipliers of equalities are lost
        iter_limit=1000 + 4 * len(target),
    )
    if flag < 1:
        return None
    multipliers = info["lam"]
    if bounds is not None:
        multipliers = np.concatenate((multipliers[len(target) :], multipliers[: len(target)]))
    return Candidate(target + step, multipliers)


def by_nnls(program: Program) -> Candidate | None:
    """Lawson and Hanson's reduction of least distance to non-negative least squares."""
    from scipy.optimize import nnls

    normals = _all_normals(program)
    G, h, rows, signs = one_sided(normals, *program.limits())
    system = np.column_stack((G, (G @ program.target - h) / program.scale)).T
    last = np.zeros(len(system))
    last[-1] = 1
    try:
        weights, distance = nnls(system, last, maxiter=10 * system.shape[1] + 100)
    except RuntimeError:
        return None
    if distance < 1e-9:
        return None
    weights *= program.scale / distance**2
    multipliers = np.zeros(len(normals))
    np.add.at(multipliers, rows, signs * weights)
    return Candidate(program.target - multipliers @ normals, multipliers)


def _all_normals(program: Program) -> Array:
    A = dense(program.A)
    return A if program.bounds is None else np.concatenate((A, np.eye(A.shape[1])))


def polish(program: Program, candidate: Candidate) -> Candidate:
    """Correct the point on its own active set by QR, which does not square the condition number as DAQP does."""
    u, multipliers = candidate
    active = np.flatnonzero(multipliers)
    if not 0 < len(active) <= len(u):
        return candidate
    lower, upper = program.limits()
    normals = _all_normals(program)[active]
    limits = np.where(multipliers[active] > 0, upper[active], lower[active])
    basis, triangle = np.linalg.qr(normals.T)
    try:
        u = program.target - basis @ (basis.T @ (program.target - u))
        u -= basis @ np.linalg.solve(triangle.T, normals @ u - limits)
        strengths = np.linalg.solve(triangle, basis.T @ (program.target - u))
    except np.linalg.LinAlgError:
        return candidate
    refined = np.zeros_like(multipliers)
    refined[active] = np.where((strengths * multipliers[active] > 0) | (lower == upper)[active], strengths, 0)
    return Candidate(u, refined)
