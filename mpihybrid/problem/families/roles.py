"""The roles in which a family can enter a problem."""

import numpy as np

from ...base.arrays import Array, Indices
from ...projection.cuts import Cuts, in_place_of
from ...projection.evidence import Evidence
from .base import Call, copies
from .hooks import Family, Turns
from .ranking import Ranking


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


class HalfSpaceFamily(MappingFamily):
    """Mappings that project onto a half-space containing their fixed points, so there is nothing to look ahead to."""

    turns = Turns.NEVER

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


class SlabFamily(HalfSpaceFamily):
    """Each member's set is one row, which `deep_cuts` gives whole from the family's data."""

    verifiable = is_polyhedral = True

    def half_spaces(self, x: Array, claimed: Evidence, distance: float) -> Cuts:
        members = claimed.cuts.facts["member"] - self.first
        return in_place_of(claimed.cuts, self.deep_cuts(x, Ranking(members, np.empty(0)), Call(1.0)))

    def is_probed(self) -> bool:
        return False


class DomainAsFamily(EquilibriumFamily):
    """A projection is the resolvent of f = 0, so a user's is tested as one."""

    size = 1

    def name(self, member: int) -> str:
        return "its project function"

    def has_functions(self) -> bool:
        return True
