"""Hildreth's method: the back end for sparse rows whose factorization would fill in."""

import numpy as np

from .program import Candidate, Program

_FIRST_PASSES = 200
_MOST_WORK = 4e10  # matrix entries visited; about two minutes


def by_ascent(program: Program, goal: float) -> Candidate:
    """Ascend from the warm multipliers until the KKT error is below `goal`, or plainly will not get there."""
    from scipy import sparse

    from ..kernels.hildreth import ascend

    A = sparse.csr_array(program.A)
    if program.bounds is not None:
        A = sparse.vstack((A, sparse.eye_array(A.shape[1], format="csr")), format="csr")
    rows = A.indptr.astype(np.uint32), A.indices.astype(np.uint32), A.data, *map(np.array, program.limits())
    found = Candidate(program.target - program.pull(program.warm), program.warm.copy())
    passes, work, move_goal, previous = _FIRST_PASSES, 0, goal, np.inf
    while work < _MOST_WORK:
        move = ascend(*rows, found.multipliers, found.u, passes, move_goal)
        work += passes * A.nnz
        if move <= move_goal:
            if move == 0 or program.error(found) <= goal:
                break
            move_goal /= 2
        elif move > 0.9 * previous and passes >= 16 * _FIRST_PASSES:
            break
        else:
            passes, previous = 2 * passes, move
    return found
