"""Finds and verifies a proof that a set of cuts has no common point."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from ..arrays import EPS, Array, Indices, Matrix, largest
from ..cuts import Cuts
from .program import Bounds, one_sided

# The proof must rule out every point within this many times the size of the problem's numbers,
# even if each cut is as wrong as its blur allows.
_HORIZON = 1e5
_CANCELLATION = 1e-12
_DENSE_ENTRIES = 2**20


def conflicting(cuts: Cuts, bounds: Bounds | None, size: float, reached: float) -> Indices | None:
    """Rows that cannot all hold, with those of the bounds numbered after the cuts; None without a proof.

    `size` is that of x0, and `reached` that of the iterates, which may have run far off.
    """
    from scipy import sparse

    A, facts = sparse.csr_array(cuts.normals), cuts.facts
    lower, upper, blur = facts["lower"], facts["upper"], facts["blur"]
    if blur.any():
        size = max(size, float(np.median(np.abs(upper[blur > 0]))))
    if bounds is not None:
        A = sparse.vstack((A, sparse.eye_array(A.shape[1])), format="csr")
        lower, upper = np.concatenate((lower, bounds.lower)), np.concatenate((upper, bounds.upper))
        blur = np.pad(blur, (0, A.shape[1]))
    G, h, rows, _ = one_sided(A, lower, upper)
    horizon = max(_HORIZON * size, 10 * reached)
    h += blur[rows] * horizon
    for weights in _weightings(G, h, size or reached):
        used = np.flatnonzero(weights > 0)
        if used.size and _proves(G[used], h[used], _sharpened(G[used], weights[used]), horizon):
            return rows[used]
    return None


def _weightings(G: Matrix, h: Array, size: float) -> Iterator[Array]:
    """Weights under which the rows of G u ≤ h may cancel to a contradiction."""
    from scipy import sparse
    from scipy.optimize import linprog, nnls

    # They are the dual variables of the least worst violation.
    last = np.zeros(G.shape[1] + 1)
    last[-1] = 1
    system = sparse.hstack((G, -np.ones((len(h), 1))))
    box = [(None, None)] * G.shape[1] + [(-1, None)]
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    for unit, options in ((min(1.0, size), {}), (1e-3 * size, tight)):
        answer = linprog(last, system, h / unit, bounds=box, method="highs-ds", options={**options, "time_limit": 600})
        if answer.status == 0:
            yield -answer.ineqlin.marginals
    # Tangents of curved sets cluster too closely for a simplex method's tolerances.
    if len(h) * G.shape[1] <= _DENSE_ENTRIES:
        with suppress(RuntimeError):
            yield nnls(np.vstack((G.toarray().T, -h / size)), last, maxiter=10 * len(h) + 100)[0]


def _sharpened(G: Matrix, weights: Array) -> Array:
    """Remove what the search's tolerances left of the weighted sum of normals."""
    from scipy.sparse.linalg import lsmr

    if len(weights) == 1 or largest(weights @ G) <= 4 * EPS * weights.sum():
        return weights
    free = np.arange(len(weights)) != np.argmax(weights)
    sharper = weights.copy()
    sharper[free] -= lsmr(G[free].T, weights @ G, atol=1e-10, btol=1e-10, conlim=1e14, maxiter=20 * len(weights))[0]
    return min(np.maximum(sharper, 0), weights, key=lambda candidate: largest(candidate @ G))


def _proves(G: Matrix, h: Array, weights: Array, horizon: float) -> bool:
    """Summing the rows G u ≤ h with these weights gives, in effect, 0 ≤ a negative number."""
    weights = weights / weights.sum()
    leftover = float(np.linalg.norm(weights @ G)) + 4 * EPS
    horizon = max(horizon, _HORIZON * float(weights @ np.abs(h)))
    return leftover <= _CANCELLATION and float(-weights @ h) > leftover * horizon
