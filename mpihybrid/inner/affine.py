"""Affine monotone operators z ↦ M z + q: their constants, and their resolvents on the domain."""

from typing import Any, NamedTuple

import daqp
import numpy as np

from ..arrays import EPS, Array, Indices
from ..cuts import dense
from ..domains.base import Region
from ..qp.program import Bounds
from . import monotone
from .monotone import Resolved

_NEGLIGIBLE = 1e-11  # eigenvalues this small, relative to the largest, are taken for rounding errors in the data
_LEAST_COCOERCIVITY = 1e-6  # times 1/‖M‖; a forward step this short would be useless


class Constants(NamedTuple):
    norm: float  # an upper bound on ‖M‖
    modulus: float  # the least eigenvalue of the symmetric part; negative if M is not monotone
    cocoercivity: float  # the largest α with ⟨M z, z⟩ ≥ α‖M z‖²; 0 if there is none


def least_eigenvalue(M: Array, scale: float) -> float:
    least = float(np.linalg.eigvalsh(M + M.T)[0]) / 2
    return 0.0 if abs(least) <= _NEGLIGIBLE * scale else least


def constants(M: Array) -> Constants:
    """Of a matrix in flattened coordinates."""
    values, vectors = np.linalg.eigh((M + M.T) / 2)
    skew = np.abs(M - M.T).sum(axis=1).max() / 2
    norm = float(np.abs(values).max() + skew)
    if norm == 0:
        return Constants(0.0, 0.0, np.inf)
    positive = values > _NEGLIGIBLE * norm
    modulus = float(values[0]) if abs(values[0]) > _NEGLIGIBLE * norm else 0.0
    images = M @ vectors
    if modulus < 0 or np.abs(images[:, ~positive]).max(initial=0) > 100 * _NEGLIGIBLE * norm:
        return Constants(norm, modulus, 0.0)
    stretch = images[:, positive] / np.sqrt(values[positive])
    cocoercivity = 1 / float(np.linalg.eigvalsh(stretch.T @ stretch)[-1])
    return Constants(norm, modulus, cocoercivity if cocoercivity * norm >= _LEAST_COCOERCIVITY else 0.0)


def times(M: Array, X: Array) -> Array:
    return (M @ X[:, :, None])[:, :, 0]


def resolvents(region: Region, M: Array, q: Array, norms: Array, X: Array, r: Array) -> Resolved:
    """The solutions z in C of ⟨r(M z + q) + z − x, y − z⟩ ≥ 0, by a direct method where there is one."""
    space, step = region.space, 1 / (1 + r * norms)

    def G(Z: Array, rows: Indices) -> Array:
        return times(M, Z) + q if len(rows) == len(M) else times(M[rows], Z) + q[rows]

    H = (step * r)[:, None, None] * space.flatten_operators(M) + step[:, None, None] * np.eye(M.shape[1])
    f = step[:, None] * space.flatten(r[:, None] * q - X)
    Z = region.project(space.unflatten(_directly(region, H, f, space.flatten(X))))
    found = monotone.certify(space, G, region.project, X, r, Z, step)
    rough = np.flatnonzero(found.misfits > 1000 * found.rounding)
    if rough.size:
        again = monotone.resolvents(
            space, lambda Z, rows: G(Z, rough[rows]), region.project, X[rough], r[rough], Z[rough], rounds=30
        )
        gain = again.misfits < found.misfits[rough]
        for kept, new in zip(found, again, strict=True):
            kept[rough[gain]] = new[gain]
    return found


def _directly(region: Region, H: Array, f: Array, near: Array) -> Array:
    """Solve the variational inequalities of H u + f on the polyhedral part of the domain, in flattened coordinates."""
    bounds, rows = region.bounds, region.rows
    U: Any
    if bounds is None:
        U, unsolved = np.linalg.solve(H, -f[:, :, None])[:, :, 0], np.zeros(len(f), bool)
    else:
        U, unsolved = _by_pivoting(H, f, bounds, near)
    if rows is not None:
        unsolved |= [rows.depths(u).max(initial=0) > 0 for u in U]
    for k in np.flatnonzero(unsolved):
        U[k] = _by_daqp(region, H[k], f[k], U[k])
    return U


def _by_pivoting(H: Array, f: Array, bounds: Bounds, near: Array) -> tuple[Array, Any]:
    """Guess which bounds bind, solve for the rest, and correct the guess. It is quick but can cycle, so it gives up."""
    U, rows, identity = np.clip(near, *bounds), np.arange(len(f)), np.eye(f.shape[1])
    low, high = bounds.lower == U, bounds.upper == U
    for _ in range(25):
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


def _by_daqp(region: Region, H: Array, f: Array, guess: Array) -> Array:
    A, lower, upper = np.empty((0, len(f))), [], []
    if region.bounds is not None:
        lower, upper = [region.bounds.lower], [region.bounds.upper]
    if region.rows is not None:
        A = np.array(dense(region.rows.normals))
        lower, upper = [*lower, region.rows.facts["lower"]], [*upper, region.rows.facts["upper"]]
    scale = float(np.abs(f).max()) or 1.0
    limits = np.concatenate(upper) / scale, np.concatenate(lower) / scale
    sense = np.zeros(len(limits[0]), np.intc)
    u, _, flag, _ = daqp.solve(H.copy(), f / scale, A, *limits, sense, is_avi=True, primal_tol=1e-14)
    return u * scale if flag > 0 and np.isfinite(u).all() else guess
