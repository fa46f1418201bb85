"""Searches for points near a member's solution set at which to cut. A cut is valid wherever it is made."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ...base.anderson import fixed_points
from ...base.arrays import Array, Indices
from ...base.space import Space
from ...projection.cuts import Cuts, supporting, with_margins
from ...sets.base import Region
from .monotone import Resolved

_ANCHOR_WEIGHTS = (1e-2, 1e-4, 1e-6, 1e-8)
_STEPS = 100
_MOST_TILT = 3e-5
_EXACT = 100  # times the precision


class BlackBox(NamedTuple):
    """A family seen only through its moves w − T w."""

    region: Region
    moves: Callable[[Array, Indices], Array]
    cuts: Callable[[Array, Array, Indices], Cuts]
    factor: float
    precision: float


def deepest(space: Space, x: Array, attempts: Iterable[Cuts]) -> Cuts:
    """Row by row, the attempt that lies furthest beyond x, unless it is too tilted for the certificate."""
    u = space.flatten(x)
    best, *others = attempts
    for other in others:
        deeper = (other.depths(u) > best.depths(u)) & (other.tilts() <= np.maximum(best.tilts(), _MOST_TILT))
        best.normals[deeper], best.facts[deeper] = other.normals[deeper], other.facts[deeper]
    return best


def share_left(lengths: Array, size: Any, precision: float) -> Array:
    """How much of each move to stop short by, so that the margin for rounding costs as much depth as stopping does."""
    return np.clip(np.sqrt(16 * precision * size * np.sqrt(lengths * size)) / lengths, 1e-6, 0.5)


def by_anchoring(box: BlackBox, x: Array, moves: Array, members: Indices, worst: Indices) -> list[Cuts]:
    """Cut at w = t·x + (1 − t)·T w, which tends to the solution nearest to x as t → 0.

    The worst members get that equation solved for falling t. The others get one step, which is exact for a projection.
    """
    space = box.region.space
    relaxation = min(1.0, 2 * box.factor)  # makes w − relaxation·move nonexpansive
    found = []
    if box.factor < 1:
        lengths = space.norms(moves)
        size = space.involved(x, moves) + lengths
        t = share_left(lengths, size, box.precision)
        W = box.region.project(x - ((1 - t) * relaxation)[:, None] * moves)
        left = box.moves(W, members)
        found.append(box.cuts(W, left, members))
        exact = space.norms(left - t[:, None] * moves) <= _EXACT * box.precision * size
        worst = worst[~exact[worst]]
    if len(worst):
        W, attempt = _along_the_move(box, x, relaxation * moves[worst], members[worst])
        attempts = [attempt]
        for weight in _ANCHOR_WEIGHTS:
            W = _anchored(box, x, W, members[worst], weight, relaxation)
            inside = box.region.project(W)
            attempts.append(box.cuts(inside, box.moves(inside, members[worst]), members[worst]))
        found.append(deepest(space, x, attempts))
    return found


def _along_the_move(box: BlackBox, x: Array, moves: Array, members: Indices) -> tuple[Array, Cuts]:
    """Go ever further along each move while the member still pushes that way. Returns the deepest cuts' points too.

    Where a member barely moves x although its solutions are far, Anderson's differences drown in rounding.
    """
    space, u = box.region.space, box.region.space.flatten(x)
    best = box.region.project(x - moves).copy()
    cuts, rows = box.cuts(best, box.moves(best, members), members), np.arange(len(members))
    for stretch in 4.0 ** np.arange(1, 25):
        W = box.region.project(x - stretch * moves[rows])
        further = box.moves(W, members[rows])
        attempt = box.cuts(W, further, members[rows])
        deeper = attempt.depths(u) > cuts.depths(u)[rows]
        best[rows[deeper]] = W[deeper]
        cuts.normals[rows[deeper]], cuts.facts[rows[deeper]] = attempt.take(deeper.nonzero()[0])
        rows = rows[space.inner(further, moves[rows]) > 0.1 * space.inner(moves[rows], moves[rows])]
        rows = rows[stretch * space.norms(moves[rows]) < space.norm(x)]
        if not rows.size:
            break
    return best, cuts


def _anchored(box: BlackBox, x: Array, start: Array, members: Indices, t: float, relaxation: float) -> Array:
    space = box.region.space

    def anchored_step(W: Array, rows: Indices) -> Array:
        W = box.region.project(W)
        return t * x + (1 - t) * (W - relaxation * box.moves(W, members[rows]))

    def goal(W: Array, _: Indices) -> Array:
        return 1e-3 * t * space.norms(x - W)  # the move at the solution is t·(x − w)

    return fixed_points(space, anchored_step, start, _STEPS, goal, box.precision)


def resolvent_cuts(space: Space, x: Array, found: Resolved, r: Array, members: Indices, residual: float) -> Cuts:
    """By monotonicity, ⟨u, y − v⟩ ≥ 0 for every solution v, whether or not y is near the resolvent."""
    cuts = supporting(space, found.points, r[:, None] * found.slopes, 0.0, found.rounding, members)
    return with_margins(space, cuts, found.points, x, residual)
