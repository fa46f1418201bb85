"""Convex sets as members."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from ...base.arrays import EPS, Array, Indices, is_sparse
from ...base.errors import Infeasible, InputError, located
from ...projection.cuts import Cuts, among, stack, supporting, with_margins
from ...projection.evidence import Evidence
from ...projection.pull import Pull
from ...sets.base import Region
from ...sets.composite import Preimage, Unweighted
from ...sets.face import MovedFace
from ...sets.flat import Polyhedron
from ...sets.functions import as_set
from .abilities import Opening, Settling
from .base import Call, Traits
from .ranking import Ranking
from .roles import MappingFamily

_FEW_ENTRIES = 2**16


def _goes_whole(one: Region, call: Call) -> bool:
    """Whether its rows are handed over. Pulls are quicker for many well-conditioned rows, so they get the first try."""
    if isinstance(one, Preimage):
        return bool(one.entries) and (one.entries <= _FEW_ENTRIES or call.n > 0)
    return isinstance(one, Polyhedron)


def _rows_of(one: Region) -> Cuts:
    rows = one.as_rows if isinstance(one, Preimage) else one.rows
    assert rows is not None
    return rows


class Sets(MappingFamily):
    """The projections onto some convex sets: built-in ones, PyProximal's indicators, or functions that project.

    A set without a direct projection, such as a `Preimage`, stands for the step to a half-space that contains it.
    """

    axes = {"sets": ("x",)}

    settling, verifiable = Settling.ALWAYS, True

    def __init__(self, sets: Iterable[Any]) -> None:
        given = list(sets) if isinstance(sets, Iterable) else [sets]
        self._given = [as_set(f"sets[{k}]", one) for k, one in enumerate(given)]
        self.size, self.projects = len(given), not any(isinstance(one, Preimage) for one in self._given)
        self.shape = max((one.shape for one in self._given if one.shape), key=np.prod, default=None)
        self.sparse = any(one.sparse for one in self._given)

    def name(self, member: int) -> str:
        return f"{super().name(member)} ({self._given[member].title()})"

    def has_functions(self) -> bool:
        return any(one.has_functions() for one in self._given)

    def batch_size(self) -> int:
        return 1

    def load(self) -> None:
        self._sets: dict[int, Region] = {}
        for member in self.block:
            with located("" if self.size == 1 else f"sets[{member}]."):
                self._sets[member] = self._given[member].bound_to(self.space, self._who(member))

    def _who(self, member: int) -> str:
        return f"sets[{member}] ({self._given[member].title()})"

    def prepare(self) -> Traits:
        for member, one in self._sets.items():
            one.examine(self.x0)
            if not (one.direct() or isinstance(one, Preimage)):
                self._sets[member] = Unweighted(self._given[member]).bound_to(self.space, self._who(member))
                self._sets[member].examine(self.x0)
        return Traits(noise=max((one.noise for one in self._sets.values()), default=0.0))

    def projector(self, member: int, *points: Array) -> tuple[Region, list[Array]]:
        """The set that a member really projects onto, and these points in that set's space."""
        one = self._sets[member]
        if isinstance(one, Preimage):
            return one.inner, [one.map.times(self.space.flatten(x)) for x in points]
        return one, list(points)

    def apply(self, X: Array, members: Indices) -> Array:
        images = [self._image(member, x) for member, x in zip(members.tolist(), X, strict=True)]
        return images[0][None] if len(images) == 1 else np.array(images)

    def _image(self, member: int, x: Array) -> Array:
        one = self._sets[member]
        if not isinstance(one, Preimage):
            try:
                return one.project_one(x)
            except Infeasible:  # an empty polyhedron, which takes itself for the domain
                raise Infeasible([self.first + member]) from None
        if (move := one.move(x)) is None:
            raise Infeasible([self.first + member])
        return x - move

    def images(self, X: Array, members: Indices, call: Call) -> Array:
        return self.apply(X, members)

    def cut_factor(self, call: Call) -> float:
        return 1.0

    def deep_cuts(self, x: Array, ranking: Ranking, call: Call) -> Cuts:
        batches, space = [], self.space
        for member, move in zip(ranking.members.tolist(), self.outcomes(x, ranking, call)[1], strict=True):
            one, length = self._sets[member], space.norm(move)
            if _goes_whole(one, call):
                rows = _rows_of(one)
                facts = rows.facts.copy()
                facts["member"], facts["whole"] = self.first + member, True
                batches.append(Cuts(rows.normals, facts))
            else:
                error = 4 * EPS * (space.involved(x, move) + length) + one.noise
                error *= one.magnification(x) if isinstance(one, Preimage) else 1
                cut = supporting(space, x[None], move[None], length, error, np.array([self.first + member]))
                batches.append(with_margins(space, cut, x[None], x, call.residual))
        return stack(batches, any(is_sparse(cuts.normals) for cuts in batches))

    def look_ahead(self, x: Array, ranking: Ranking, worst: Indices, call: Call) -> list[Cuts]:
        return []

    def first_pull(self, member: int, u: Array, held: Array, dual: Array | None, call: Call) -> Opening | None:
        one = self._sets[member]
        if _goes_whole(one, call):
            return None
        return Opening(one.pull_from(dual) if isinstance(one, Preimage) else Pull(held, held))

    def pull(self, member: int, u: Array, dual: Array | None, step: float, stretch: float, call: Call) -> Pull:
        return self._sets[member].pull(u, dual, step)

    def confirmed(self, member: int, u: Array, pull: Pull, stretch: float, call: Call) -> Pull:
        return pull

    def half_spaces(self, x: Array, claimed: Evidence, distance: float) -> Cuts:
        u, batches = self.space.flatten(x), []
        for member, cuts in claimed.by_member():
            one, whole = self._sets[member - self.first], cuts.facts["whole"]
            if whole.any():
                batches.append(among(cuts.take(whole.nonzero()[0]), _rows_of(one)))
            if not whole.all():
                others = cuts.take((~whole).nonzero()[0])
                batches.append(one.half_spaces(u, others, claimed.duals.get(member), distance, claimed.pulls))
        return stack(batches, is_sparse(claimed.cuts.normals))

    def is_probed(self) -> bool:
        return self.has_functions() or not self.projects

    def _miss(self, member: int, x: Array) -> Array:
        one = self._sets[member]
        if isinstance(one, Preimage):
            raise InputError(
                f"least_violation needs projections in the weighted norm, and {self.name(member)} has none. "
                "Leave out the weights, or the option."
            )
        return x - one.project_one(x)

    def misses(self, x: Array) -> Iterator[Array]:
        for member in self.block:
            miss = self.space.flatten(self._miss(member, x))
            yield np.append(miss, miss @ miss)

    def relax(self, z: Array, floor: float) -> tuple[Indices, Array]:
        lengths = np.zeros(len(self.block))
        for k, member in enumerate(self.block):
            lengths[k] = self.space.norm(miss := self._miss(member, z))
            if lengths[k]:
                reach = self.space.norm(z) + self.space.norm(z - self.x0) if lengths[k] > floor else 0.0
                self._sets[member] = MovedFace(self._sets[member], z, miss, reach)
        return np.flatnonzero(lengths > floor) + self.block.start, lengths[lengths > floor]
