"""Gives each equilibrium a step r of its own, under which its move is about its distance from a solution.

A positive factor on an operator changes no solution, but it does change the move under a fixed r. So r is the inverse
of the operator's secant slope along that move. A factor then cancels, and a gentle direction is not excused by a stiff
one.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, Indices, largest
from ...base.errors import RunError, excusing
from ...base.sizes import EntrySizes
from ...sets.base import Region

Field = Callable[[Array, Indices], Array]  # at some rows, given with their numbers
Resolvents = Callable[[Array, Indices, Array], Array]  # likewise, with a step for each row

_SHORTENINGS = 4  # of a probe that reaches past where the operator levels off
_FAIR_SHARE = 0.2  # of a probe's length, by which a resolvent with a long enough step moves it
_RUNGS, _RUNG = 12, 4.0  # a resolvent's step is raised at most so often, by powers of this, so that members share calls
_DESCENT, _SHORTEST = 64.0, 1e-40  # from one step to the next in the search for a short one, and its end
_FIRST_LEAP = 2.0**40  # of a step under which x does not move at all; a move that rounding hid then shows
_BOLDNESS = (1.0, 2.0**800), (1e-3, 2.0**40), (1e-6, 0.0)  # a share of the usual reach, and the longest step


class Probing(NamedTuple):
    """Where steps are measured, and how boldly."""

    region: Region
    x: Array
    sizes: Array  # of its entries
    reach: float  # of a probe, beside the size of the entries that it moves
    longest: float  # step that a user's resolvent is given

    def sizes_along(self, directions: Array) -> Array:
        """Of the entries that each unit vector moves."""
        return self.region.space.inner(np.abs(directions), self.sizes)


def probings(region: Region, x: Array, x0: Array, precision: float) -> list[Probing]:
    """From the boldest to the wariest, for functions that fail near a barrier or under a long step."""
    sizes = EntrySizes(x0).at(x) if x.any() or x0.any() else np.ones(len(x))
    reach = precision**0.25
    return [Probing(region, x, sizes, reach * share, longest) for share, longest in _BOLDNESS]


class Stepped(NamedTuple):
    steps: Array  # infinite where the operator is 0 at x
    images: Array


def forward(probing: Probing, operator: Field, shortest: Array, longest: Array) -> Stepped:
    """For members x ↦ P_C(x − r·G x). Each row's r is kept between the two limits."""
    region, space, count = probing.region, probing.region.space, len(shortest)
    images, steps = np.tile(probing.x, (count, 1)), np.full(count, np.inf)
    values = operator(images.copy(), np.arange(count))
    forces = _uncancelled(region, probing.x, values)
    units = np.abs(forces).max(axis=1)  # squares of the forces themselves could overflow or vanish
    if not len(rows := units.nonzero()[0]):
        return Stepped(steps, images)
    X, units = images[rows], units[rows, None]
    forces = forces[rows] / units
    trials = space.norm(probing.sizes) / space.norms(forces)
    moves = X - region.project(X - trials[:, None] * forces)
    steps[rows] = trials / units[:, 0]
    if not len(free := space.norms(moves).nonzero()[0]):
        return Stepped(steps, images)
    rows = rows[free]
    X, units, forces, moves, trials = (part[free] for part in (X, units, forces, moves, trials))
    lengths = space.norms(moves)
    directions = moves / lengths[:, None]

    def changes(W: Array, among: Indices) -> Array:
        return (operator(W, rows[among]) - values[rows[among]]) / units[among]

    slopes = _slopes(probing, changes, X, directions, lengths / trials)
    # The part that the domain cancels must not be stretched until its rounding passes for a move.
    least = math.sqrt(probing.reach) * space.involved(forces, moves) / probing.sizes_along(directions)
    steps[rows] = np.maximum(np.minimum(1 / (np.maximum(slopes, least) * units[:, 0]), longest[rows]), shortest[rows])
    images[rows] = region.project(X - (steps[rows, None] * units) * forces)
    return Stepped(steps, images)


def _uncancelled(region: Region, x: Array, values: Array) -> Array:
    """Without the entries that push x against the bounds of a box, whose rounding would hide gentler ones."""
    if region.bounds is None or region.row_count():
        return values
    u = region.space.flatten(x)
    return np.where(np.where(values > 0, u == region.bounds.lower, u == region.bounds.upper), 0.0, values)


def backward(probing: Probing, resolvents: Resolvents, shortest: Array) -> Stepped:
    """For members that are known only by their images. A step is raised until it moves a probe by a fair share."""
    steps, going, leap = shortest.copy(), np.arange(len(shortest)), _FIRST_LEAP
    X = np.tile(probing.x, (len(steps), 1))
    images, has_moved = X.copy(), np.zeros(len(steps), bool)
    for _ in range(_RUNGS):
        images[going] = resolvents(X[going], going, steps[going])
        moved = (images[going] != probing.x).any(axis=1)
        shares = np.zeros(len(going))
        if moved.any():
            shares[moved] = _shares(probing, resolvents, images[going[moved]], going[moved], steps[going[moved]])
        has_moved[going] |= moved
        factors = np.where(shares > 0, _RUNG ** np.ceil(-np.log(shares.clip(1e-300, 1)) / math.log(_RUNG)), leap)
        goes_on = (shares < _FAIR_SHARE) & (steps[going] < probing.longest)
        if not len(going := going[goes_on]):
            break
        steps[going] = np.minimum(steps[going] * factors[goes_on], probing.longest)
        leap = min(leap**2, _FIRST_LEAP**8)
    return Stepped(np.where(has_moved, steps, shortest), images)


def before_saturation(prox: Callable[[Array, float], Array], x: Array) -> float:
    """The longest step up to 1 under which a point near x moves by less than its size, and less under a shorter one.

    It is 1 if there is no such step, as for a projection.
    """
    size = largest(x) or 1.0
    w = x + size / 10 * np.random.default_rng(0).random(len(x))
    step, move = 1.0, largest(w - prox(w, 1.0))
    with excusing(RunError):
        while move and step > _SHORTEST:
            shorter = largest(w - prox(w, step / _DESCENT))
            if shorter < move / 2 and move <= size:
                return step
            step, move = step / _DESCENT, shorter
    return 1.0


def _shares(probing: Probing, resolvents: Resolvents, Y: Array, rows: Indices, steps: Array) -> Array:
    """The slope of each move at the images Y. There, a limit that the resolvent keeps at any step plays no part."""

    def changes(W: Array, among: Indices) -> Array:
        return W - resolvents(W, rows[among], steps[among]) - moves[among]

    space, moves = probing.region.space, Y - resolvents(Y, rows, steps)
    ways = np.where(moves.any(axis=1, keepdims=True), moves, probing.x - Y)
    lengths = space.norms(ways).clip(np.finfo(float).tiny)
    return _slopes(probing, changes, Y, ways / lengths[:, None], space.norms(moves))


def _slopes(probing: Probing, changes: Field, X: Array, directions: Array, rates: Array) -> Array:
    """Of a field that pushes each row of X against its direction at this rate, from its changes since X.

    No slope is so small that the move would be longer than the size of the entries.
    """
    region, space = probing.region, probing.region.space

    def secants(rows: Indices, lengths: Array) -> Array:
        probes = region.project(X[rows] + lengths[:, None] * directions[rows])
        return space.norms(changes(probes, rows)) / np.abs(lengths)

    sizes = probing.sizes_along(directions).clip(np.finfo(float).tiny / probing.reach)
    lengths = probing.reach * sizes
    slopes = np.maximum(secants(np.arange(len(X)), -lengths), rates / sizes)
    # A probe that has passed the solution may have found the field flat, so the other side is asked too.
    near = np.flatnonzero(rates <= 2 * lengths * slopes)
    for _ in range(_SHORTENINGS):
        if not len(near):
            break
        before = slopes[near]
        slopes[near] = np.maximum(before, secants(near, lengths[near]))
        near = near[(slopes[near] > 2 * before) & (rates[near] > probing.reach**3 * sizes[near] * slopes[near])]
        lengths[near] = rates[near] / slopes[near]
    return slopes
