"""Polyhedral domains."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..base import arrays
from ..base.arrays import Array, largest
from ..base.errors import InputError, RunError, Stalled
from ..projection.cuts import DOMAIN, slabs
from ..projection.pool import Pool
from ..projection.program import Bounds
from .base import Region


def _require_ordered(lower: Array, upper: Array, what: str) -> None:
    wrong = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if wrong.size:
        k = wrong[0]
        raise InputError(
            f"lower is {lower[k]:g} and upper is {upper[k]:g} for {what} {k + 1}, which leaves no point. "
            "Make lower ≤ upper."
        )


class Box(Region):
    """{x : lower ≤ x ≤ upper}. Each bound is a number or a vector, and is infinite if left out."""

    def __init__(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        self._lower = arrays.vector("lower", -np.inf if lower is None else lower, infinite=True)
        self._upper = arrays.vector("upper", np.inf if upper is None else upper, infinite=True)
        longest = max(len(self._lower), len(self._upper))
        self.dimension = longest if longest > 1 else None

    def prepare(self) -> None:
        d = self.space.dimension
        self._lower = arrays.vector("lower", self._lower, d, of=f"x has {d}", infinite=True)
        self._upper = arrays.vector("upper", self._upper, d, of=f"x has {d}", infinite=True)
        _require_ordered(self._lower, self._upper, "coordinate")
        self.bounds = Bounds(self.space.flatten(self._lower.copy()), self.space.flatten(self._upper.copy()))

    def project(self, X: Array) -> Array:
        return np.minimum(np.maximum(X, self._lower), self._upper)

    def tidy(self, x: Array) -> Array:
        return self.project(x)


class Simplex(Region):
    """{x : x ≥ 0, sum(x) = total}. The sum is a plain one, whatever the weights."""

    def __init__(self, total: float = 1.0) -> None:
        self._total = float(arrays.vector("total", total, 1, of="it is one number")[0])
        if self._total <= 0:
            raise InputError(f"total is {self._total:g}, but it must be positive.")

    def prepare(self) -> None:
        d = self.space.dimension
        self.bounds = Bounds(np.zeros(d), np.full(d, np.inf))
        self.rows = slabs(self.space, np.ones((1, d)), self._total, self._total, DOMAIN, pinned=True)

    def project(self, X: Array) -> Array:
        # The projection is max(x − τ/w, 0), and τ is the largest of the values that the k biggest w·x would need.
        weights = self.space.weights
        order = np.argsort(-X * weights, axis=1, kind="stable")
        excess = np.cumsum(np.take_along_axis(X, order, axis=1), axis=1) - self._total
        tau = (excess / np.cumsum(1 / weights[order], axis=1)).max(axis=1, keepdims=True)
        return np.maximum(X - tau / weights, 0)

    def tidy(self, x: Array) -> Array:
        return np.maximum(x, 0)


class Polyhedron(Region):
    """{x : lower ≤ A x ≤ upper}, with A dense or sparse. Every rank holds it all; many rows belong in `Linear`."""

    def __init__(self, A: Any, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        A = arrays.matrix("A", A)
        size, self.dimension = A.shape
        self._A, of = arrays.rows("A", A, range(size)), f"A has {size} rows"
        self._lower = arrays.vector("lower", -np.inf if lower is None else lower, size, of=of, infinite=True)
        self._upper = arrays.vector("upper", np.inf if upper is None else upper, size, of=of, infinite=True)
        _require_ordered(self._lower, self._upper, "row")

    def prepare(self) -> None:
        if self.dimension != self.space.dimension:
            raise InputError(f"A has {self.dimension} columns, but x has {self.space.dimension} entries.")
        limited = np.flatnonzero(np.isfinite(self._lower) | np.isfinite(self._upper))
        self.rows = slabs(self.space, self._A, self._lower, self._upper, DOMAIN, pinned=True).take(limited)

    def project(self, X: Array) -> Array:
        return np.array([self._project_one(x) for x in X]).reshape(X.shape)

    def _project_one(self, x: Array) -> Array:
        assert self.rows is not None
        u = self.space.flatten(x)
        depth = self.rows.deepest(u)
        if depth == 0:
            return x
        # A fresh pool each time: a warm start would make the result depend on what this rank did before.
        pool = Pool(len(x), None, sparse=arrays.is_sparse(self.rows.normals) and len(x) > 300)
        pool.add(self.rows)
        try:
            return self.space.unflatten(pool.project(u, max(largest(u), depth), depth))
        except Stalled:
            raise RunError("No solver could project onto the polyhedron. Rescale its rows or unknowns.") from None
