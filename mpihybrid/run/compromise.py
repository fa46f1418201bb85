"""Least violation: finds a point with the least sum of squared distances to the members' sets.

Every such point misses each set by the same vector. So they are the common points of the sets moved by their misses,
and the run goes on with those.
"""

import math
from collections.abc import Callable

import numpy as np

from ..base.arrays import EPS, Array, Indices, largest
from ..base.errors import InputError, Stalled
from ..base.extrapolation import Extrapolation
from ..base.pacing import noted, pulse
from ..parallel.instance import Instance
from ..problem.banach.adapt import needs_hilbert
from ..problem.inner import linear_vi
from ..projection.binding import longest_first
from ..projection.cuts import Cuts, stack

_STEPS = 50_000
_STATIONARY, _USABLE = 1e-12, 1e-7  # what the misses may add up to, beside the violation
_REAL_MISS = 1e-7  # of the violation; a smaller one may be the error of the search
_REVIEW = 50  # steps after which a step that has been needlessly short is lengthened
_LIMBS, _LIMB_BITS, _HEADROOM_BITS = 4, 30, 20  # of the exact sums; there are fewer than 2²² tiles


def is_possible(instance: Instance) -> bool:
    return instance.space.p == 2 and not instance.region.rough_start() and all(f.projects for f in instance.families)


def require_possible(instance: Instance) -> None:
    if instance.space.p != 2:
        raise needs_hilbert(instance.space.p, "least_violation", "Leave that out")
    if instance.region.rough_start():
        raise InputError("least_violation needs the projection onto the domain, which a weighted repair does not have.")
    for family in instance.families:
        if not family.projects:
            raise InputError(
                f"{instance.problem.origin.prefix()}least_violation needs the distance to each member's set, and "
                f"{family.label} ({type(family).__name__}) cannot give it. It takes Linear, Balls, and any set "
                "but Preimage and TotalVariation."
            )


def least_violating_point(instance: Instance, allowed: Callable[[Array], float]) -> Array:
    """By projected gradient steps, extrapolated. Raises Stalled unless it is verified, and clearly outside F."""
    space, ranks = instance.space, instance.ranks

    def inside(u: Array) -> Array:
        return ranks.on_root(lambda: space.flatten(instance.region.project_one(space.unflatten(u))))

    start = inside(_linear_start(instance))
    sums = _ExactSums(instance, start)
    faster, d = Extrapolation(len(start), len(start), []), len(start)
    with noted("least violation", start) as note:
        state = 0, start, start, start, np.zeros(d), start, math.inf, math.inf, 1.0, 0.0
        if note.value is not None:
            state = note.value[: len(state)]
            faster.restore(note.value[len(state) :])
        first, ahead, last, before, slope_before, best, least, violation, curvature, steepest = state
        for count in range(first, _STEPS):
            note.keep(
                count, ahead, last, before, slope_before, best, least, violation, curvature, steepest, *faster.state()
            )
            u = inside(ahead)
            slope, squares = sums(u)
            moved, rounding = float(np.linalg.norm(u - before)), 4 * EPS * float(np.linalg.norm(u))
            seen = float(np.linalg.norm(slope - slope_before)) / moved if moved > 1000 * rounding else 0.0
            before, slope_before, steepest = u, slope, max(steepest, seen)
            if count % _REVIEW == _REVIEW - 1:
                seen, steepest = -steepest if 0 < 4 * steepest < curvature else seen, 0.0
            if seen > curvature or seen < 0:
                curvature = max(1.0, 1.3 * seen, -2 * seen)
                faster.restart()
            image = inside(u - slope / curvature)
            length = float(np.linalg.norm(image - u))
            if length * curvature < least:
                best, least, violation = u, length * curvature, math.sqrt(squares)
            if length <= rounding or least <= _STATIONARY * violation or violation <= allowed(space.unflatten(best)):
                break
            if ahead is not last and not np.array_equal(ahead, last) and squares > faster.ceiling * (1 + 1e-13):
                ahead = last
                faster.restart()
            else:
                ahead, last = faster.ahead(image, last, image - u, length, squares), image
    x = space.unflatten(best)
    if violation <= allowed(x) or least > max(_USABLE * violation, 100 * EPS * curvature * np.linalg.norm(best)):
        raise Stalled
    return x


class _ExactSums:
    """Adds up the tiles' misses without rounding, so that the order, and with it the ranks, cannot matter."""

    def __init__(self, instance: Instance, u: Array) -> None:
        self._instance, x = instance, instance.space.unflatten(u)
        size = (instance.residual(x, 1.0) + largest(u)) or 1.0
        bounds = np.r_[np.full(len(u), size), size * size] * max(1, instance.mappings.size)
        self._top = 2.0 ** (np.ceil(np.log2(bounds)) + _HEADROOM_BITS)

    def __call__(self, u: Array) -> tuple[Array, float]:
        ranks = self._instance.ranks
        total = ranks.combine(ranks.together(lambda: self._mine(self._instance.space.unflatten(u))), np.add).sum(axis=0)
        return total[:-1], float(total[-1])

    def _mine(self, x: Array) -> Array:
        units = self._top * 2.0 ** (-_LIMB_BITS * np.arange(1, _LIMBS + 1))[:, None]
        limbs = np.zeros(units.shape)
        for rest in (row for family in self._instance.families for row in family.misses(x)):
            pulse()
            for limb, unit in zip(limbs, units, strict=True):
                limb += (part := np.rint(rest / unit) * unit)
                rest = rest - part
        return limbs


def _linear_start(instance: Instance) -> Array:
    """Rows few enough to hand over may be too ill-conditioned for gradient steps, so they are solved for directly."""
    ranks, u = instance.ranks, instance.space.flatten(instance.x0)
    if not (instance.region.polyhedral and all(family.flat for family in instance.families)):
        return u
    gathered = ranks.gather(ranks.together(lambda: [family.standing_cuts() for family in instance.families]))
    batches = [cuts for family in zip(*gathered, strict=True) for cuts in family]
    return ranks.on_root(lambda: u if any(cuts is None for cuts in batches) else _least_squares(instance, batches, u))


def _least_squares(instance: Instance, batches: list[Cuts], u: Array) -> Array:
    """The unknowns are u and each row's miss."""
    from scipy import sparse

    (A, facts), own = stack(batches, sparse=True), linear_vi.Limits.of(instance.region)
    m, d, rows = len(facts), len(u), own.A.shape[0]
    if (facts["lower"] > facts["upper"]).any():
        return u
    lifted = sparse.block_array([[A, -sparse.eye_array(m)], [sparse.csr_array(own.A), sparse.csr_array((rows, m))]])
    limits = np.r_[facts["lower"], own.lower, np.full(m, -np.inf)], np.r_[facts["upper"], own.upper, np.full(m, np.inf)]
    H = sparse.diags_array(np.r_[np.zeros(d), np.ones(m)])
    found = linear_vi.solve(H, np.zeros(d + m), linear_vi.Limits(lifted.tocsr(), *limits), np.r_[u, np.zeros(m)])
    return found.u[:d]


def relax(instance: Instance, z: Array) -> tuple[Indices, Array]:
    """Move every set by its miss at z. On rank 0, returns the members that give way, furthest first, and how far."""
    ranks = instance.ranks
    floor = max(_REAL_MISS * instance.residual(z, 1.0), 100 * EPS * instance.space.norm(z))
    mine = ranks.together(lambda: [(family.first, *family.relax(z, floor)) for family in instance.families])
    parts = [part for family in zip(*ranks.gather(mine), strict=True) for part in family]
    members = np.concatenate([np.empty(0, np.int64), *(first + own for first, own, _ in parts)])
    lengths = np.concatenate([np.empty(0), *(lengths for *_, lengths in parts)])
    return longest_first(members, lengths)
