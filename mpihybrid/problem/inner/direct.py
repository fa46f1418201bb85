"""Direct methods for strongly monotone affine variational inequalities, ⟨H u + f, v − u⟩ ≥ 0 for all v in C.

They work in flattened coordinates, on matrices H of norm about 1. The caller verifies what they return.
"""

from typing import Any

import numpy as np

from ...base.arrays import EPS, Array, largest
from ...projection.cuts import dense
from ...projection.program import Bounds, one_sided
from ...sets.base import Region


def times(M: Array, X: Array) -> Array:
    return np.vecdot(M, X[:, None])


def solve_all(region: Region, H: Array, f: Array, near: Array) -> Array:
    """One solution for each row of f, as far as the domain is a polyhedron or a ball."""
    U: Any
    if region.bounds is None:
        U, unsolved = np.linalg.solve(H, -f[:, :, None])[:, :, 0], np.zeros(len(f), bool)
    else:
        U, unsolved = _by_pivoting(H, f, region.bounds, near)
    if region.ball is not None:
        return np.array([_in_ball(*problem, *region.ball) for problem in zip(H, f, U, strict=True)])
    if region.rows is not None:
        unsolved |= [region.rows.deepest(u) > 0 for u in U]
    for k in np.flatnonzero(unsolved):
        U[k] = _in_polyhedron(H[k], f[k], *_rows_of(region), near[k])
    return U


def _by_pivoting(H: Array, f: Array, bounds: Bounds, near: Array) -> tuple[Array, Any]:
    """Guess which bounds bind, solve for the rest, and correct the guess. It is quick but can cycle, so it gives up."""
    U, rows, identity = np.clip(near, *bounds), np.arange(len(f)), np.eye(f.shape[1])
    low, high = bounds.lower == U, bounds.upper == U
    for _ in range(15):
        fixed = low | high
        values = np.where(low, bounds.lower, np.where(high, bounds.upper, -f))
        V = np.linalg.solve(np.where(fixed[:, :, None], identity, H), values[:, :, None])[:, :, 0]
        U[rows] = V = np.where(fixed, values, V)
        push, noise = times(H, V) + f, 4 * EPS * np.abs(V).max(axis=1, keepdims=True)
        new_low = np.where(low, push >= -noise, bounds.lower - noise > V) | (bounds.lower == bounds.upper)
        new_high = np.where(high, push <= noise, bounds.upper + noise < V) & ~new_low
        changed = ((new_low != low) | (new_high != high)).any(axis=1)
        rows, H, f, low, high = (v[changed] for v in (rows, H, f, new_low, new_high))
        if not rows.size:
            break
    return U, np.isin(np.arange(len(U)), rows)


def _in_ball(H: Array, f: Array, free: Array, center: Array, radius: float) -> Array:
    """On the sphere, H u + f = −μ(u − center) for the one μ > 0 that gives the right length."""
    if np.linalg.norm(free - center) <= radius:
        return free
    from scipy.optimize import brentq

    force = -(H @ center + f)

    def offset(mu: float) -> Any:
        return np.linalg.solve(H + mu * np.eye(len(f)), force) if mu else free - center

    most = 2 * np.linalg.norm(force) / radius
    mu = brentq(lambda mu: radius / np.linalg.norm(offset(mu)) - 1, 0, most, xtol=1e-300, rtol=4 * EPS, disp=False)
    return center + offset(mu)


def _rows_of(region: Region) -> tuple[Array, Array, Array, Array]:
    """The domain as G u ≤ h and E u = e."""
    parts: list[tuple[Any, ...]] = []
    if region.bounds is not None:
        parts.append((np.eye(region.space.dimension), *region.bounds))
    if region.rows is not None:
        parts.append((dense(region.rows.normals), region.rows.facts["lower"], region.rows.facts["upper"]))
    A, lower, upper = map(np.concatenate, zip(*parts, strict=True))
    equal = lower == upper
    G, h, _, _ = one_sided(A[~equal], lower[~equal], upper[~equal])
    return G, h, A[equal], upper[equal]


def _in_polyhedron(H: Array, f: Array, G: Array, h: Array, E: Array, e: Array, near: Array) -> Array:
    """A primal-dual interior-point method, which finds the binding rows, and then an exact solve on those.

    QP libraries need a symmetric H, and DAQP's method for the general case fails on the nearly skew ones of games.
    """
    size = max(largest(near), largest(f), largest(np.minimum(h, 0)), largest(e)) or 1.0
    u, nu, slack, lam = near.copy(), np.zeros(len(e)), np.maximum(h - G @ near, size), np.full(len(h), size)
    best, least, tried = near, np.inf, None
    for iteration in range(60):
        binding = lam > slack
        if (iteration >= 3 or not len(h)) and (tried is None or (binding != tried).any()):
            candidate, error = _on_binding_rows(H, f, G, h, E, e, binding, u, np.concatenate((lam[binding], nu)))
            best, least, tried = candidate if error < least else best, min(error, least), binding
        if least <= 16 * EPS * max(size, largest(best)) or lam @ slack <= (EPS * size) ** 2 * 1e4:
            break
        system = _saddle(H + (G.T * (lam / slack)) @ G, E)
        dual, primal = H @ u + f + lam @ G + nu @ E, G @ u + slack - h
        goal = np.zeros(len(h))
        for _ in ("predictor", "corrector"):
            shift = (goal + lam * primal) / slack - lam
            try:
                du, dnu = np.split(np.linalg.solve(system, np.concatenate((-dual - shift @ G, e - E @ u))), [len(u)])
            except np.linalg.LinAlgError:
                return best
            dslack, dlam = -primal - G @ du, shift + lam / slack * (G @ du)
            length = 1 / max(1.0, 1.01 * (-dslack / slack).max(), 1.01 * (-dlam / lam).max())
            shrinkage = min(1.0, (slack + length * dslack) @ (lam + length * dlam) / (lam @ slack))
            goal = max(shrinkage**3, 1e-3) * (lam @ slack) / len(h) - length * dslack * dlam
        u, nu, slack, lam = u + length * du, nu + length * dnu, slack + length * dslack, lam + length * dlam
    return best


def _saddle(H: Array, A: Array) -> Array:
    """The tiny diagonal keeps it solvable when the rows of A are dependent."""
    return np.block([[H, A.T], [A, -1e-13 * np.eye(len(A))]])


def _on_binding_rows(
    H: Array, f: Array, G: Array, h: Array, E: Array, e: Array, binding: Any, u: Array, multipliers: Array
) -> tuple[Array, float]:
    """The solution with these rows as equalities, and how far it is from solving the inequality."""
    A, b = np.vstack((G[binding], E)), np.concatenate((h[binding], e))
    system = _saddle(H, A)
    for _ in range(2):  # the second round undoes the tiny diagonal
        misfit = np.concatenate((H @ u + f + multipliers @ A, A @ u - b))
        try:
            du, change = np.split(np.linalg.solve(system, -misfit), [len(u)])
        except np.linalg.LinAlgError:
            return u, np.inf
        u, multipliers = u + du, multipliers + change
    faults = (np.maximum(G @ u - h, 0), np.minimum(multipliers[: binding.sum()], 0), A @ u - b)
    return u, max(map(largest, faults))
