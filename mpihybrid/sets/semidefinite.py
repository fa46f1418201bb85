"""The cone of positive semidefinite matrices, stored row by row."""

import math

import numpy as np

from ..base.anderson import fixed_points
from ..base.arrays import EPS, Array, Indices
from ..base.space import Space
from ..projection.pool import Pool
from ..projection.program import Candidate, Program
from .base import Region


class Semidefinite(Region):
    """For unweighted spaces, and for cuts that are equalities or have only an upper limit."""

    def project(self, X: Array) -> Array:
        return np.array([_clip_eigenvalues(x) for x in X]).reshape(X.shape)

    def nearest(self, pool: Pool, target: Array, scale: float, depth: float, loose: bool) -> Array:
        """Maximize the dual, whose gradient takes one projection. Supporting half-spaces would be dense and many."""
        from scipy.optimize import Bounds, minimize

        A, facts = pool.cuts
        upper = facts["upper"]
        floor = np.where(facts["lower"] == upper, -np.inf, 0)

        def point(multipliers: Array) -> Array:
            return _clip_eigenvalues(target - multipliers @ A)

        def negative_dual(multipliers: Array) -> tuple[float, Array]:
            u = point(multipliers)
            return u @ u / 2 + multipliers @ upper, upper - A @ u

        def ascent_step(M: Array, _: Indices) -> Array:
            return np.maximum(M + step * (A @ point(M[0]) - upper), floor)

        options = {"ftol": 0, "gtol": 1e-7 * scale, "maxcor": 30, "maxiter": 5000, "maxls": 8}
        rough = minimize(negative_dual, facts["multiplier"], jac=True, bounds=Bounds(floor), options=options).x
        # A line search cannot see gains below √eps, so the last digits come from a fixed-point iteration.
        step = 1 / (abs(A) @ (np.ones(len(upper)) @ abs(A))).max()
        goal = np.array([1e-14 * scale * math.sqrt(len(upper))])
        multipliers = fixed_points(Space(len(upper)), ascent_step, rough[None], 500, lambda *_: goal)[0]
        facts["multiplier"] = multipliers = np.maximum(multipliers, floor)
        u = point(multipliers)
        # u is stationary by construction, which the target given here expresses; the rest is tested.
        program = Program(u + multipliers @ A, A, facts["lower"], upper, None, scale, multipliers)
        pool.error = program.error(Candidate(u, multipliers))
        pool.note_use()
        return u


def _clip_eigenvalues(x: Array) -> Array:
    n = math.isqrt(len(x))
    X = x.reshape(n, n)
    X = (X + X.T) / 2
    values, vectors = np.linalg.eigh(X)
    if values[0] >= -4 * EPS * math.sqrt(n) * abs(values[-1]):
        return X.ravel()
    negative = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    return (X + negative @ negative.T).ravel()
