"""What a domain must provide."""

import copy
from collections.abc import Mapping
from typing import Self

from ..base.arrays import Array
from ..base.space import Space
from ..projection.cuts import Cuts
from ..projection.pool import Pool
from ..projection.program import Bounds


class Region:
    """All of R^d, and the base of the other domains.

    A domain is what its `bounds` and `rows` leave of R^d, and possibly less: a curved one overrides `nearest`.
    """

    dimension: int | None = None  # if the domain's own data fix it
    bounds: Bounds | None = None  # in flattened coordinates
    rows: Cuts | None = None
    ball: tuple[Array, float] | None = None  # center and radius, if it is a ball
    files: Mapping[str, str] = {}  # the file that each argument came from, for messages
    space: Space

    def bound_to(self, space: Space) -> Self:
        """A copy that is checked against the space and ready for use in it."""
        bound = copy.copy(self)
        bound.space = space
        bound.prepare()
        return bound

    def prepare(self) -> None:
        pass

    def project(self, X: Array) -> Array:
        """P_C of each row. The result may be X itself."""
        return X

    def nearest(self, pool: Pool, target: Array, scale: float, depth: float, loose: bool) -> Array:
        """The projection onto C ∩ the pool's cuts; the arguments are those of `Pool.project`."""
        return pool.project(target, scale, depth, loose)

    def tidy(self, x: Array) -> Array:
        """Undo the rounding that may have left x a hair outside, where a user's function may be undefined."""
        return x
