"""The interior-point back end, PIQP, for sparse rows whose factorization does not fill in."""

from typing import Any

import numpy as np

from ..base.arrays import Array, Matrix
from ..base.pacing import remembered
from .program import Candidate, Program

_THIN = 1e-11  # of the scale: a slab so thin has no interior to speak of, and is given as an equality


def by_piqp(program: Program, careful: bool = False) -> Candidate:
    """`careful` is a slower second try, with another scaling and with every linear solve refined."""
    from scipy import sparse

    target, A, lower, upper, bounds, scale, _ = program

    def work() -> tuple[Array, Array]:
        return quadratic_by_piqp(sparse.identity(len(target)), -target, A, lower, upper, bounds, scale, careful)

    return _without_dust(program, Candidate(*remembered("piqp", (target, lower, upper, careful), work)))


def by_equalities(program: Program) -> Candidate | None:
    """Where the equalities are as many as the unknowns in any row, they should settle those in a step or two."""
    target, A, lower, upper, bounds, scale, _ = program
    equal, involved = upper - lower <= _THIN * scale, np.bincount(A.indices, minlength=len(target)) > 0
    if np.count_nonzero(equal) < np.count_nonzero(involved):
        return None
    fewer = program._replace(A=A[equal], lower=lower[equal], upper=upper[equal], bounds=None)
    (u, prices), multipliers = by_piqp(fewer), np.zeros(len(lower))
    multipliers[equal] = prices
    if bounds is None:
        return Candidate(u, multipliers)
    return Candidate(u.clip(*bounds), np.r_[multipliers, np.where(involved, 0, target - target.clip(*bounds))])


def quadratic_by_piqp(
    P: Matrix, c: Array, A: Matrix, lower: Array, upper: Array, bounds: Any, scale: float, careful: bool = False
) -> tuple[Array, Array]:
    """The minimizer of ½ uᵀP u + c u, with the multipliers of the rows and then of the bounds."""
    import piqp
    from scipy import sparse

    A = sparse.csr_array(A)
    unit = scale if careful else min(1.0, scale)
    equal = upper - lower <= _THIN * scale
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-12 * scale / unit
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-12
    solver.settings.iterative_refinement_always_enabled = careful
    solver.setup(
        sparse.csc_matrix(P),
        c / unit,
        sparse.csc_matrix(A[equal]),
        (lower[equal] + upper[equal]) / 2 / unit,
        sparse.csc_matrix(A[~equal]),
        lower[~equal] / unit,
        upper[~equal] / unit,
        None if bounds is None else bounds[0] / unit,
        None if bounds is None else bounds[1] / unit,
    )
    solver.solve()  # its status is ignored: the answer is verified whatever it says
    result = solver.result
    multipliers = np.empty(len(lower))
    multipliers[equal], multipliers[~equal] = result.y, result.z_u - result.z_l
    if bounds is not None:
        multipliers = np.concatenate((multipliers, result.z_bu - result.z_bl))
    return result.x * unit, multipliers * unit


def _without_dust(program: Program, candidate: Candidate) -> Candidate:
    """An interior method leaves a tiny multiplier on every row. Zero them, so that idle cuts look idle."""
    u, multipliers = candidate
    return Candidate(u, np.where(np.abs(multipliers) > 1e-14 * program.scale, multipliers, 0))
