"""Convex sets as members."""

from collections.abc import Sequence

import numpy as np

from ...base.arrays import Array, Indices
from ...sets.base import Region
from .roles import MappingFamily


class Sets(MappingFamily):
    """The projections onto some sets."""

    def __init__(self, sets: Sequence[Region]) -> None:
        self._given, self.size = list(sets), len(sets)

    def load(self) -> None:
        self._sets = [given.bound_to(self.space) for given in self._given]

    def apply(self, X: Array, members: Indices) -> Array:
        return np.array([self._sets[member].project(x[None])[0] for x, member in zip(X, members, strict=True)])
