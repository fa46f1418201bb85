"""Tests the cuts that hold the answer in place against the functions that they were made from."""

from collections.abc import Callable

import numpy as np

from ..base.arrays import Array, Indices
from ..parallel.instance import Instance
from ..projection.cuts import DOMAIN, NOBODY
from .outer import OuterSet

_MOST_MEMBERS = 64
_ON_CUT = 1e-7  # of the size of x
_STEP_OUT = 1e-4  # of the way to x0


def audit(instance: Instance, outer: Callable[[], OuterSet], x: Array) -> None:
    """Raises RunError if one of them is seen to be false."""
    if instance.region.has_functions():
        instance.ranks.on_root(lambda: _audit_domain(instance, outer(), x))
    if not (families := [family for family in instance.families if family.audited]):
        return

    def strongest() -> tuple[Indices, Array]:
        cuts, u = outer().pool.cuts, instance.space.flatten(x)
        facts = cuts.facts
        theirs = np.any([family.includes(facts["member"]) for family in families], axis=0)
        rows = np.flatnonzero(theirs & (facts["partner"] == NOBODY) & (facts["multiplier"] > 0))
        rows = rows[np.abs(cuts.take(rows).depths(u)) <= _ON_CUT * np.linalg.norm(u)]
        members, among = np.unique(facts["member"][rows], return_inverse=True)
        chosen = np.sort(np.argsort(-np.bincount(among, facts["multiplier"][rows]), kind="stable")[:_MOST_MEMBERS])
        # A single cut may be false without harm, as where differences were taken across a kink. Their sum may not.
        pulls = (facts["multiplier"][own] @ cuts.normals[own] for own in (rows[among == k] for k in chosen))
        return members[chosen], np.array([pull / (np.linalg.norm(pull) or 1.0) for pull in pulls]).reshape(-1, len(x))

    def test_mine() -> None:
        for family in families:
            mine = family.includes(members, here=True)
            family.audit(x, members[mine] - family.first, normals[mine])

    members, normals = instance.ranks.on_root(strongest)
    instance.ranks.together(test_mine)


def _audit_domain(instance: Instance, outer: OuterSet, x: Array) -> None:
    """Only if x is on its edge. A function that was not needed has done no harm."""
    space, pull = instance.space, outer.pool.pull_of(DOMAIN)
    outward = space.unflatten(pull) if pull.any() else instance.x0 - x
    near = x + _STEP_OUT * outward
    if space.norm(instance.region.project_one(near) - near) > _STEP_OUT * space.norm(outward) / 100:
        instance.region.audit(x, outward)
