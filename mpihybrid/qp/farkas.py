"""Finds and verifies a proof that a set of cuts has no common point."""

import numpy as np

from ..arrays import EPS, Array, Indices, Matrix, largest
from ..cuts import Cuts
from .program import Bounds

# The proof must rule out every point within this many times the size of the problem's numbers,
# even if each cut is as wrong as its blur allows.
_HORIZON = 1e5
_CANCELLATION = 1e-12


def conflicting(cuts: Cuts, bounds: Bounds | None, scale: float) -> Indices | None:
    """Rows that cannot all hold, with those of the bounds numbered after the cuts; None without a proof."""
    from scipy import sparse
    from scipy.optimize import linprog

    A, facts = sparse.csr_array(cuts.normals), cuts.facts
    lower, upper, blur = facts["lower"], facts["upper"], facts["blur"]
    if bounds is not None:
        A = sparse.vstack((A, sparse.eye_array(A.shape[1])), format="csr")
        lower, upper = np.concatenate((lower, bounds.lower)), np.concatenate((upper, bounds.upper))
        blur = np.pad(blur, (0, A.shape[1]))
    above, below = np.flatnonzero(np.isfinite(upper)), np.flatnonzero(np.isfinite(lower))
    rows = np.concatenate((above, below))
    G = sparse.vstack((A[above], -A[below]), format="csr")
    h = np.concatenate((upper[above], -lower[below])) + blur[rows] * _HORIZON * scale

    # Least worst violation: its dual variables are weights under which the normals cancel.
    cost = np.zeros(G.shape[1] + 1)
    cost[-1] = 1
    system = sparse.hstack((G, -np.ones((len(h), 1))))
    box = [(None, None)] * G.shape[1] + [(-1, None)]
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10, "time_limit": 600}
    for unit, options in ((min(1.0, scale), {}), (1e-3 * scale, tight)):
        answer = linprog(cost, system, h / unit, bounds=box, method="highs-ds", options=options)
        if answer.status == 0:
            weights = -answer.ineqlin.marginals
            used = np.flatnonzero(weights > 0)
            if used.size and _proves(G[used], h[used], _sharpened(G[used], weights[used]), scale):
                return rows[used]
    return None


def _sharpened(G: Matrix, weights: Array) -> Array:
    """Remove what the linear program's tolerances left of the weighted sum of normals."""
    from scipy.sparse.linalg import lsmr

    if largest(weights @ G) <= 4 * EPS:
        return weights
    free = np.arange(len(weights)) != np.argmax(weights)
    sharper = weights.copy()
    sharper[free] -= lsmr(G[free].T, weights @ G, atol=1e-10, btol=1e-10, conlim=1e14, maxiter=20 * len(weights))[0]
    return min(np.maximum(sharper, 0), weights, key=lambda candidate: largest(candidate @ G))


def _proves(G: Matrix, h: Array, weights: Array, scale: float) -> bool:
    """Summing the rows G u ≤ h with these weights gives, in effect, 0 ≤ a negative number."""
    weights = weights / weights.sum()
    leftover = float(np.linalg.norm(weights @ G)) + 4 * EPS
    size = max(scale, float(weights @ np.abs(h)))
    return leftover <= _CANCELLATION and float(-weights @ h) > leftover * _HORIZON * size
