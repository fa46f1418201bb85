"""The interior-point back end, PIQP, for sparse rows whose factorization does not fill in."""

import numpy as np

from .program import Candidate, Program


def by_piqp(program: Program, careful: bool = False) -> Candidate | None:
    """`careful` is a slower second try, with another scaling and with every linear solve refined."""
    import piqp
    from scipy import sparse

    target, A, lower, upper, bounds, scale, _ = program
    A = sparse.csr_array(A)
    unit = scale if careful else min(1.0, scale)
    equal = lower == upper
    solver = piqp.SparseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-12 * scale / unit
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = 1e-12
    solver.settings.iterative_refinement_always_enabled = careful
    solver.setup(
        sparse.identity(len(target), format="csc"),
        -target / unit,
        sparse.csc_matrix(A[equal]),
        upper[equal] / unit,
        sparse.csc_matrix(A[~equal]),
        lower[~equal] / unit,
        upper[~equal] / unit,
        None if bounds is None else bounds.lower / unit,
        None if bounds is None else bounds.upper / unit,
    )
    solver.solve()  # its status is ignored: the answer is verified whatever it says
    result = solver.result
    multipliers = np.empty(len(lower))
    multipliers[equal], multipliers[~equal] = result.y, result.z_u - result.z_l
    if bounds is not None:
        multipliers = np.concatenate((multipliers, result.z_bu - result.z_bl))
    return _without_dust(program, Candidate(result.x * unit, multipliers * unit))


def _without_dust(program: Program, candidate: Candidate) -> Candidate:
    """An interior method leaves a tiny multiplier on every row. Zero them, so that idle cuts look idle."""
    u, multipliers = candidate
    return Candidate(u, np.where(np.abs(multipliers) > 1e-14 * program.scale, multipliers, 0))
