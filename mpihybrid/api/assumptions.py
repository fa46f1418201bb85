"""Tests a problem's declared constants on sampled pairs of points. Sampling can contradict them, but not prove them."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, largest
from ..parallel.instance import Instance
from ..problem.families.base import Family, copies
from ..problem.families.roles import EquilibriumFamily
from ..problem.families.tiles import Place
from ..sets.functions import ConvexSet
from .claims import Claim, claims_of, ratio

_REFINEMENTS = 10


class Finding(NamedTuple):
    family: str
    claim: str
    declared: float
    is_upper_bound: bool
    observed: float  # the worst seen; NaN if no pair said anything
    member: str
    contradicted: bool


class _UsersDomain(EquilibriumFamily):
    """A projection is the resolvent of f = 0, so a user's is tested as one."""

    size = 1

    def name(self, member: int) -> str:
        return "its project function"


def default_samples(instance: Instance) -> int:
    entries = sum(family.size for family in instance.families if any(claims_of(family, 1.0))) * instance.space.dimension
    return max(8, min(50, 10**7 // max(1, entries)))


def examine(instance: Instance, r: float, samples: int, seed: int) -> list[Finding]:
    """Each rank tests its own members, on the same starting pairs."""
    ranks = instance.ranks
    families = list(instance.families)
    if isinstance(instance.region, ConvexSet):
        families.append(
            _UsersDomain().share(
                Place(instance.region, math.inf, instance.x0, range(int(ranks.is_root)), "domain", 0, 0)
            )
        )
    claims = ranks.together(lambda: [(family, claim) for family in families for claim in claims_of(family, r)])
    mine = ranks.together(lambda: [_worst(family, claim, _pairs(instance, samples, seed)) for family, claim in claims])
    findings, overall = [], ranks.combine(mine, _worse_of_each)
    for (family, claim), (badness, member) in zip(claims, overall, strict=True):
        observed = math.nan if badness == -math.inf else badness if claim.is_upper_bound else -badness
        excess = observed - claim.declared if claim.is_upper_bound else claim.declared - observed
        contradicted = excess > 1e-9 * abs(claim.declared)
        findings.append(Finding(family.label, *claim[:3], observed, family.name(member), contradicted))
    return findings


def _worse_of_each(first: list[tuple[float, int]], second: list[tuple[float, int]]) -> list[tuple[float, int]]:
    return [max(pair, key=lambda found: (found[0], -found[1])) for pair in zip(first, second, strict=True)]


def _pairs(instance: Instance, samples: int, seed: int) -> Iterator[tuple[Array, Array]]:
    """Points at many distances from x0 and from the origin, each with a partner near or far."""
    random, d = np.random.default_rng(seed), instance.space.dimension
    size = largest(instance.x0) or 1.0
    for sample in range(samples):
        spread = size * 10 ** random.uniform(-1.5, 1)
        x = (sample % 2) * instance.x0 + spread * random.standard_normal(d) / d ** (0.5 * (sample % 3 == 0))
        yield x, x + spread * 10 ** random.uniform(-3, 0) * random.standard_normal(d)


def _worst(family: Family, claim: Claim, pairs: Iterator[tuple[Array, Array]]) -> tuple[float, int]:
    space, worst = family.space, [(-math.inf, 0)]
    place = (lambda X: X) if claim.anywhere else family.region.project
    for x, y in pairs:
        inside = place(x[None])[0]
        partner = place((inside + y - x)[None])[0]
        for batch in family.batches:
            members, X, Y = np.arange(batch.start, batch.stop), copies(inside, len(batch)), copies(partner, len(batch))
            for _ in range(_REFINEMENTS if space.dimension > 1 and space.p == 2 else 1):
                observed, direction = claim.measure(X, Y, members)
                badness = np.nan_to_num(observed if claim.is_upper_bound else -observed, nan=-np.inf, neginf=-np.inf)
                worst = _worse_of_each(worst, [(float(badness.max()), int(members[badness.argmax()]))])
                # In many dimensions a random pair misses the one bad direction, and power iteration finds it.
                Y = place(X - direction * ratio(space.norm(y - x), space.norms(direction), 0.0)[:, None])
    return worst[0]
