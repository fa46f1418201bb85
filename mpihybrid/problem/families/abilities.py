"""What a family may override to be faster. Each default needs nothing but `Family.images`."""

from typing import Any

import numpy as np

from ...base.arrays import EPS, Array, Indices
from ...projection.cuts import Cuts, supporting, with_margins
from ..inner import look_ahead
from .base import Call, Family, copies
from .ranking import NO_ONE, Ranking, furthest, join

_SHORTLIST_ENTRIES = 2**22


class Sweeping(Family):
    """Quicker sweeps, for every method."""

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


class Cutting(Sweeping):
    """Better extra cuts, for the accelerated method."""

    sparse = False  # its cuts have few entries
    fills_in = False  # its sparse cuts are known to defeat a factorization

    def shortlist(self) -> int:
        """How many members a sweep cuts at."""
        d = self.space.dimension
        return max(2, min(max(64, 3 * d), _SHORTLIST_ENTRIES // d))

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
