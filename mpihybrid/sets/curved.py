"""Domains that are not polyhedra."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ..base import arrays
from ..base.arrays import EPS, Array
from ..base.errors import InputError, RunError, Stalled, describe
from ..projection.cuts import DOMAIN, supporting
from ..projection.pool import Pool
from ..projection.program import EXACT
from .base import Region

_DOMAIN = np.array([DOMAIN])


class Ball(Region):
    """{x : ‖x − center‖ ≤ radius}, in the problem's own norm."""

    def __init__(self, center: ArrayLike = 0.0, radius: float = 1.0) -> None:
        self._center = arrays.vector("center", center)
        self._radius = float(arrays.vector("radius", radius, 1, of="it is one number")[0])
        if self._radius <= 0:
            raise InputError(f"radius is {self._radius:g}, but it must be positive.")
        self.dimension = len(self._center) if len(self._center) > 1 else None

    def prepare(self) -> None:
        d = self.space.dimension
        self._center = arrays.vector("center", self._center, d, of=f"x has {d}").copy()
        self.ball = self.space.flatten(self._center), self._radius

    def project(self, X: Array) -> Array:
        offsets = X - self._center
        lengths = self.space.norms(offsets)[:, None]
        shrunk = self._center + offsets * (self._radius / np.maximum(lengths, self._radius))
        return np.where(lengths > self._radius, shrunk, X)

    def tidy(self, x: Array) -> Array:
        return self.project(x[None])[0]

    def nearest(self, pool: Pool, target: Array, scale: float, depth: float, loose: bool) -> Array:
        """The ball's multiplier only pulls the target towards the center, so one scalar equation finds it."""
        center = self.space.flatten(self._center)
        scale = max(scale, arrays.largest(center))

        def pulled(share: float) -> Array:
            return pool.project(center + share * (target - center), scale, depth)

        def overhang(u: Array) -> float:
            return float(np.linalg.norm(u - center)) - self._radius

        u = pulled(1)
        if overhang(u) <= 4 * EPS * scale:
            return u
        u = pulled(0)
        if overhang(u) > EXACT * scale:
            outward = self.space.unflatten(u - center)[None]
            pool.add(supporting(self.space, self._center, outward, -self._radius, EPS * scale, _DOMAIN))
            pool.refute(target, scale)
            raise Stalled
        if overhang(u) >= -4 * EPS * scale:
            return u
        from scipy.optimize import brentq

        share = brentq(lambda share: overhang(pulled(share)), 0, 1, xtol=1e-300, rtol=4 * EPS, disp=False)
        u = pulled(share)
        pool.error = max(pool.error, abs(overhang(u)))
        pool.cuts.facts["multiplier"] /= share
        return u


class ConvexSet(Region):
    """A closed convex set, given by `project(x)`: its point nearest to the vector x in the problem's own norm."""

    _MOST_ROUNDS = 500

    def __init__(self, project: Callable[[Array], ArrayLike]) -> None:
        if not callable(project):
            raise InputError(f"project is {project!r}, but it must be a function of one vector.")
        self._function = project

    def project(self, X: Array) -> Array:
        return np.array([self.tidy(x) for x in X]).reshape(X.shape)

    def tidy(self, x: Array) -> Array:
        try:
            image = np.array(self._function(x.copy()), dtype=float)
        except (Exception, SystemExit) as error:
            raise RunError(f"The domain's project raised {describe(error)}") from error
        if image.shape != x.shape or not np.isfinite(image).all():
            raise RunError(f"The domain's project must return {len(x)} finite numbers, but it returned {image}.")
        return image

    def nearest(self, pool: Pool, target: Array, scale: float, depth: float, loose: bool) -> Array:
        """Add the set's own supporting half-spaces until the projection lies in it."""
        for _ in range(self._MOST_ROUNDS):
            u = pool.project(target, scale, depth)
            x = self.space.unflatten(u)
            inside = self.tidy(x)
            gap = self.space.norm(x - inside)
            if gap <= max(EXACT * scale, depth * (1e-2 if loose else 1e-6)):
                break
            error = 4 * EPS * self.space.norm(x)
            pool.add(supporting(self.space, inside, (x - inside)[None], 0.0, error, _DOMAIN))
        pool.error = max(pool.error, gap)
        return u
