"""The cone of positive semidefinite matrices, stored row by row."""

import math
from typing import Any, Self

import numpy as np

from ..base import arrays, stoppable
from ..base.anderson import fixed_points
from ..base.arrays import EPS, Array, Indices
from ..base.errors import Infeasible, InputError
from ..base.labels import Known
from ..base.pacing import pulse
from ..base.space import Space
from ..projection.cuts import DOMAIN
from ..projection.pool import Pool
from ..projection.program import Candidate, Program
from . import entrywise
from .curved import Curved
from .forms import SEMIDEFINITE, ZERO, ConicForm, Derivative


class Semidefinite(Curved):
    """The symmetric matrices with no eigenvalue below `floor`."""

    plain = True

    def __init__(self, floor: float = 0.0) -> None:
        self._floor = arrays.finite("floor", floor)

    def has_labels(self) -> bool:
        return True  # so that it is shown those of x

    def in_order(self, where: str, known: Known) -> Self:
        rows, columns = (list(known.get(role, [()])[0]) for role in ("rows", "x"))
        if rows != columns and set(rows) == set(columns):
            raise InputError(f"{where} is Semidefinite, but x has its rows and columns in different orders. Sort both.")
        return self

    def prepare(self) -> None:
        n, shape = math.isqrt(self.space.dimension), self.space.shape
        if n * n != self.space.dimension or not (arrays.is_line(shape) or shape == (n, n)):
            raise InputError(f"x is {arrays.shape_text(shape)}, but Semidefinite needs a square matrix.")

    def project_one(self, x: Array) -> Array:
        pulse()
        return _clip_eigenvalues(x, self._floor)

    def derivative(self, u: Array, miss: Array) -> Derivative:
        """In the eigenvectors' basis it scales each entry. Only the rows of negative eigenvalues are not 0 there."""
        n = math.isqrt(len(u))
        X = self.space.unflatten(u).reshape(n, n)
        values, vectors = stoppable.eigh((X + X.T) / 2)
        values -= self._floor
        k = np.count_nonzero(values < 0)
        negative, shares = (
            vectors[:, :k],
            np.c_[np.full((k, k), 0.5), values[:k, None] / (values[:k, None] - values[k:])],
        )

        def product(V: Array) -> Array:
            H = V.reshape(*V.shape[:-1], n, n)
            S = (H + H.mT) / 2
            half = negative @ ((shares * (negative.T @ S @ vectors)) @ vectors.T)
            return (H - S + half + half.mT).reshape(V.shape)

        return Derivative(product=product)

    def is_conic(self) -> bool:
        return True

    def conic_form(self) -> ConicForm:
        """Symmetry, and the cone on the upper triangle, column by column."""
        from scipy import sparse

        n = math.isqrt(self.space.dimension)
        entries, (j, i) = sparse.diags_array(1 / self.space.roots, format="csr"), np.tril_indices(n)
        upper, lower = entries[i * n + j], entries[j * n + i]
        triangle = sparse.diags_array(np.where(i == j, 0.5, 0.5**0.5)) @ (upper + lower)
        G, pairs = sparse.vstack(((upper - lower)[i != j], -triangle), format="csr"), len(i) - n
        return ConicForm(G, np.r_[np.zeros(pairs), -self._floor * (i == j)], [(ZERO, pairs), (SEMIDEFINITE, n)])

    def conic_width(self) -> int:
        return self.space.dimension // 2

    def nearest(self, pool: Pool, target: Array, scale: float, depth: float, loose: bool) -> Array | None:
        """Maximize the dual, whose gradient takes one projection. Supporting half-spaces would be dense and many."""
        A, facts = pool.cuts
        if (
            not len(facts)
            or (np.isfinite(facts["lower"]) & (facts["lower"] != facts["upper"])).any()
            or not _diagonal(A)
        ):
            return None
        from scipy.optimize import Bounds, minimize

        upper = facts["upper"]
        floor = np.where(facts["lower"] == upper, -np.inf, 0)

        def point(multipliers: Array) -> Array:
            return self.space.flatten(self.project_one(self.space.unflatten(target - multipliers @ A)))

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


class EntrywiseSemidefinite(Semidefinite):
    """The domain of a weighted repair. Its members must each limit one entry, and its weights must be symmetric.

    The weights may be all but 0, so no dual method would do. Douglas and Rachford's takes them in its easy half.
    """

    def direct(self) -> bool:
        return True

    def rough_start(self) -> bool:
        return True

    def normal_part(self, u: Array, force: Array) -> tuple[Array, float]:
        """The cone is asked in the plain norm, in which it projects. Its normal cone is the same in any."""
        x, roots = self.space.unflatten(u), self.space.roots
        step = float(np.linalg.norm(force * roots) / np.linalg.norm(x)) or 1.0
        nearest = self.project_one(outside := x + force * roots / step)
        normal = step * (outside - nearest)
        return normal / roots, float(normal @ (nearest - x))

    def nearest(self, pool: Pool, target: Array, scale: float, depth: float, loose: bool) -> Array:
        (A, facts), space = pool.cuts, self.space
        n, wanted = math.isqrt(space.dimension), space.unflatten(target)
        places = A.indices if arrays.is_sparse(A) else np.abs(A).argmax(axis=1)
        factors = A @ space.roots
        ends = np.sort(np.column_stack((facts["lower"], facts["upper"])) / factors[:, None])
        lower, upper = np.full(n * n, -np.inf), np.full(n * n, np.inf)
        for entries in (places, places % n * n + places // n):
            np.maximum.at(lower, entries, ends[:, 0])
            np.minimum.at(upper, entries, ends[:, 1])
        found = entrywise.nearest(self.project_one, wanted, space.weights, lower, upper, self._floor)
        if found.conflict is not None:
            strengths = np.abs(found.conflict[places])
            raise Infeasible(sorted({DOMAIN, *facts["member"][strengths > 1e-3 * strengths.max()].tolist()}))
        last = np.unique(places[::-1], return_index=True)[1]
        facts["multiplier"] = 0
        # A limit holds its mirror entry too, unless that has one of its own.
        mirrors = places % n * n + places // n
        forces = found.forces[places] + np.where(np.isin(mirrors, places), 0, found.forces[mirrors])
        facts["multiplier"][len(places) - 1 - last] = (forces / factors)[len(places) - 1 - last]
        pool.error = found.error * float(space.roots.max())
        pool.note_use()
        return space.flatten(found.x)


def _diagonal(A: Any) -> bool:
    """Whether the rows limit only the diagonal."""
    columns = A.indices if arrays.is_sparse(A) else A.any(axis=0).nonzero()[0]
    return not (columns % (math.isqrt(A.shape[1]) + 1)).any()


def _clip_eigenvalues(x: Array, floor: float) -> Array:
    n = math.isqrt(len(x))
    X = x.reshape(n, n)
    X = (X + X.T) / 2
    values, vectors = stoppable.eigh(X)
    values -= floor
    if values[0] >= -4 * EPS * math.sqrt(n) * abs(values[-1]):
        return X.ravel()
    negative = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    return (X + negative @ negative.T).ravel()
