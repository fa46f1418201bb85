"""What a family must provide, and what it gets for free.

A new family needs `size`, and `apply` (mappings) or `operator` and `resolvent` (equilibria). The other methods are
there to be overridden for speed.
"""

import copy
import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from ..arrays import EPS, Array, Indices
from ..cuts import Cuts, supporting, with_margins
from ..domains.base import Region
from ..inner import look_ahead
from .ranking import NO_ONE, Ranking, furthest, join

BATCH_ENTRIES = 2**15  # of one batch of images, so that it stays in cache
_SHORTLIST_ENTRIES = 2**22


class Call(NamedTuple):
    """The iteration's parameters, as far as a member needs them."""

    r: float
    power: int = 1
    residual: float = 0.0  # at x_n, over all members; it sizes the margins of extra cuts


class Traits(NamedTuple):
    """A family's constants. Each rank works out those of its block, and `combine` makes them the family's."""

    cocoercivity: float = math.inf  # infinite if every A_i is constant
    has_operator: bool = False
    natural_r: float = math.inf  # infinite if any r suits
    kappa: float = 0.0
    least_beta: float = 0.0

    def combine(self, other: "Traits") -> "Traits":
        return Traits(*(pick(a, b) for pick, a, b in zip((min, max, min, max, max), self, other, strict=True)))  # type: ignore[arg-type]


class Family:
    """As built by a user, a description. As returned by `share`, one rank's block of members."""

    role: ClassVar[str]  # the argument of Problem that takes it
    noun: ClassVar[str]
    size: int
    dimension: int | None = None  # if the family's own data fix it
    sparse = False  # its cuts have few entries
    fills_in = False  # its sparse cuts are known to defeat a factorization
    files: Mapping[str, str] = {}  # the file that each argument came from, for messages
    traits = Traits()

    # Tiles. Ranks get whole tiles, and arithmetic that depends on the shape of a batch is done tile by tile.

    def tile_count(self, dimension: int) -> int:
        return min(self.size, 2**16)

    def tile_start(self, tile: int) -> int:
        return tile * self.size // self.tiles

    def tile_of(self, member: int) -> int:
        return ((member + 1) * self.tiles - 1) // self.size

    def share(self, region: Region, tiles: range, label: str, first: int, offset: int) -> Self:
        """A copy for these tiles. `first` is its first member's number among all, and `offset` within its role."""
        mine = copy.copy(self)
        mine._place(region, tiles, label, first, offset)
        return mine

    def _place(self, region: Region, tiles: range, label: str, first: int, offset: int) -> None:
        self.region, self.space, self.label, self.first, self.offset = region, region.space, label, first, offset
        self.tiles = max(1, self.tile_count(self.space.dimension))
        self.my_tiles = tiles
        self.block = range(self.tile_start(tiles.start), self.tile_start(tiles.stop))

    def batch_size(self) -> int:
        return BATCH_ENTRIES // self.space.dimension

    @cached_property
    def batches(self) -> list[range]:
        """The block in runs of whole tiles, each with about `batch_size` members."""
        step, last = max(1, self.batch_size() * self.tiles // self.size), self.my_tiles.stop
        return [range(self.tile_start(tile), self.tile_start(min(tile + step, last))) for tile in self.my_tiles[::step]]

    def local_members(self, members: Indices) -> Indices | slice:
        """Where some ascending members lie in the block: as a slice if possible, since that copies nothing."""
        first, last = members.item(0) - self.block.start, members.item(-1) - self.block.start
        return slice(first, last + 1) if last - first == len(members) - 1 else members - self.block.start

    def load(self) -> None:
        """Read and check this rank's block of the data."""

    def prepare(self) -> Traits:
        """Do what is needed once before the first sweep."""
        return self.traits

    def name(self, member: int) -> str:
        return f"{self.noun} {self.offset + member + 1}"

    # Sweeps

    def images(self, X: Array, members: Indices, call: Call) -> Array:
        """What each member makes of its row of X."""
        raise NotImplementedError

    def distances(self, point: Array, anchor: Array, batch: range, call: Call) -> tuple[Array, Array | None]:
        """How far each member's image of the point lies from the anchor, and the images if they were formed."""
        images = self.images(copies(point, len(batch)), np.arange(batch.start, batch.stop), call)
        return self.space.norms(images - anchor), images

    def furthest(self, point: Array, anchor: Array, count: int, call: Call) -> Ranking:
        """Evaluate every member of the block, and keep up to `count` of the furthest."""
        kept, held, floor = [], 0, 0.0
        for batch in self.batches:
            distances, images = self.distances(point, anchor, batch, call)
            chosen = furthest(distances, count, floor)
            members = chosen + batch.start if batch.start else chosen
            kept.append(Ranking(members, distances[chosen], None if images is None else images.take(chosen, 0)))
            held += len(chosen)
            if held > 2 * count + 8:
                kept = [join(kept).best(count)]
                held = len(kept[0].members)
                floor = kept[0].distances.min() if held == count else 0.0
        return join(kept).best(count) if len(kept) > 1 else kept[0] if kept else NO_ONE

    def outcomes(self, point: Array, ranking: Ranking, call: Call) -> tuple[Array, Array]:
        """These members' images of the point, and their moves: the point minus the images."""
        images = ranking.images
        if images is None:
            images = self.images(copies(point, len(ranking.members)), ranking.members, call)
        return images, point - images

    def chain(self, point: Array, call: Call) -> Array:
        """Apply the block's members one after another."""
        for member in self.block:
            point = self.images(point[None].copy(), np.array([member]), call)[0]
        return point

    # Extra cuts, for the accelerated method

    def shortlist(self) -> int:
        """How many members a sweep cuts at."""
        d = self.space.dimension
        return max(2, min(max(64, 3 * d), _SHORTLIST_ENTRIES // d))

    def cut_factor(self, call: Call) -> float:
        """The c with ⟨g, w − v⟩ ≥ c‖g‖² for every w, its move g, and every solution v."""
        raise NotImplementedError

    def standing_cuts(self) -> Cuts | None:
        """The block's whole solution set, if it is polyhedral and the family is small enough to hand over."""
        return None

    def deep_cuts(self, x: Array, ranking: Ranking, call: Call) -> Cuts:
        """A cut for each of these members from its move at x."""
        _, moves = self.outcomes(x, ranking, call)
        return self.cuts_at(x, copies(x, len(moves)), moves, ranking.members, call)

    def cuts_at(self, x: Array, W: Array, moves: Array, members: Indices, call: Call, roundings: Any = 1) -> Cuts:
        lengths = self.space.norms(moves)
        errors = (3 + roundings) * EPS * (self.space.norms(W) + self.space.norms(W - x) + lengths)
        cuts = supporting(self.space, W, moves, self.cut_factor(call) * lengths, errors, members + self.first)
        return with_margins(self.space, cuts, W, x, call.residual)

    def look_ahead(self, x: Array, ranking: Ranking, worst: Indices, call: Call) -> list[Cuts]:
        """Cuts made nearer to the members' solution sets. Those at the positions `worst` deserve a longer search."""
        _, moves = self.outcomes(x, ranking, call)
        box = look_ahead.BlackBox(
            self.region,
            lambda W, members: W - self.images(W.copy(), members, call),
            lambda W, moves, members: self.cuts_at(x, W, moves, members, call),
            self.cut_factor(call),
        )
        return look_ahead.by_anchoring(box, x, moves, ranking.members, worst)


class EquilibriumFamily(Family):
    """Members x ↦ T_r^{f_i}(x − r·A_i x)."""

    role, noun = "equilibria", "equilibrium"

    def operator(self, X: Array, members: Indices) -> Array | None:
        return None

    def resolvent(self, X: Array, members: Indices, r: float) -> Array:
        return self.region.project(X)

    def images(self, X: Array, members: Indices, call: Call) -> Array:
        forward = self.operator(X, members)
        return self.resolvent(X if forward is None else X - call.r * forward, members, call.r)

    def cut_factor(self, call: Call) -> float:
        return 1 - call.r / (4 * self.traits.cocoercivity)


class MappingFamily(Family):
    """Members x ↦ S_j x, or S_j^n x in Algorithm 1."""

    role, noun = "mappings", "mapping"
    asymptotic = False

    def k(self, n: int) -> float:
        return 1.0

    def apply(self, X: Array, members: Indices) -> Array:
        raise NotImplementedError

    def images(self, X: Array, members: Indices, call: Call) -> Array:
        # The powers of a mapping that is only strictly pseudocontractive may blow up, so it is applied once.
        if call.power == 1 or (self.traits.kappa > 0 and not self.asymptotic):
            return self.apply(X, members)
        return self.powers(X, members, call.power)

    def powers(self, X: Array, members: Indices, n: int) -> Array:
        X, moving = X.copy(), np.arange(len(X))
        for _ in range(n):
            images = self.apply(X[moving], members[moving])
            changed = (images != X[moving]).any(axis=1)
            X[moving] = images
            moving = moving[changed]
            if not moving.size:
                break
        return X

    def cut_factor(self, call: Call) -> float:
        return (1 - self.traits.kappa) / 2


class CuttingFamily(MappingFamily):
    """Mappings that project onto a half-space containing their fixed points, so there is nothing to look ahead to."""

    def moves(self, X: Array, members: Indices) -> Array:
        """Each row minus its image. Formed directly, it keeps a direction that the subtraction would lose."""
        raise NotImplementedError

    def apply(self, X: Array, members: Indices) -> Array:
        return X - self.moves(X, members)

    def images(self, X: Array, members: Indices, call: Call) -> Array:
        return self.apply(X, members)

    def outcomes(self, point: Array, ranking: Ranking, call: Call) -> tuple[Array, Array]:
        count = len(ranking.members)
        moves = self.moves(point[None] if count == 1 else copies(point, count), ranking.members)
        return point - moves, moves

    def cut_factor(self, call: Call) -> float:
        return 1.0

    def look_ahead(self, x: Array, ranking: Ranking, worst: Indices, call: Call) -> list[Cuts]:
        return []


def copies(point: Array, count: int) -> Array:
    return point[None].repeat(count, axis=0)
