"""What is left of C_n while some members' cuts are placed anew."""

import numpy as np

from ..base.arrays import Array, largest
from ..projection.cuts import DOMAIN, Cuts
from ..projection.pool import Pool
from ..sets.base import Region

SETTLING_DEPTH = 1e-9  # of the scale: settling is about the last digits, so its projections may not be loose


class Rest:
    """The domain, and the other members' cuts if there are any. Points are in flattened coordinates."""

    def __init__(self, region: Region, pool: Pool | None, target: Array, scale: float) -> None:
        self._region, self.pool, self._target, self._scale = region, pool, target, scale
        self._domain_pulls = False

    def project(self, u: Array) -> tuple[Array, float]:
        """The projection, and the error of its pull."""
        region, pool = self._region, self.pool
        if pool is None:
            nearest = region.space.flatten(region.project_one(region.space.unflatten(u)))
            self._domain_pulls = not np.array_equal(nearest, u)
            return nearest, 0.0
        scale = max(self._scale, largest(u))
        self._domain_pulls = not region.polyhedral
        return region.nearest(pool, u, scale, SETTLING_DEPTH * scale, True), pool.blur()

    def project_with(self, cuts: Cuts, held: Cuts) -> Array:
        """x0's projection with these cuts added. They replace, and start from, those of the last call or of `held`."""
        pool = self.pool
        assert pool is not None
        if not len(cuts.facts):
            return self.project(self._target)[0]
        facts = pool.cuts.facts
        older = np.isin(facts["member"], cuts.facts["member"])
        source = facts[older] if older.any() else held.facts
        places = cuts.facts["member"].searchsorted(source["member"]).clip(max=len(cuts.facts) - 1)
        theirs = cuts.facts["member"][places] == source["member"]
        cuts.facts["multiplier"] = np.bincount(places, source["multiplier"] * theirs, len(cuts.facts))
        pool.replace(pool.cuts.take(np.flatnonzero(~older)))
        pool.add(cuts)
        u = self._region.nearest(pool, self._target, self._scale, SETTLING_DEPTH * self._scale, True)
        cuts.facts["multiplier"] = pool.cuts.facts["multiplier"][np.count_nonzero(~older) :][: len(cuts.facts)]
        return u

    def at_fault(self) -> set[int]:
        """Whoever bound in the last projection."""
        return ({DOMAIN} if self._domain_pulls else set()) | (set() if self.pool is None else self.pool.binding())
