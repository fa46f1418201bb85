"""Families of affine operators: variational inequalities, Nash–Cournot games and mappings."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...base import arrays
from ...base.arrays import EPS, Array, Indices, shape_text
from ...base.errors import InputError, RunError
from ...projection.cuts import Cuts, stack, supporting, with_margins
from ...sets.base import Region
from ..inner import affine, look_ahead
from ..inner.direct import times
from ..inner.monotone import Resolved
from .abilities import Cutting
from .base import Call, Traits, copies
from .ranking import Ranking
from .roles import EquilibriumFamily, MappingFamily

_BATCH_ENTRIES = 2**18
_STIFFNESSES = (1e2, 1e5, 1e8)  # values of r·‖M‖ for the look-ahead of a singular operator
_WELL_CONDITIONED = 1e7


class _AffineFamily(Cutting):
    """Members with a monotone operator M_i z + q_i. Each array is one for all members, or a stack with one for each."""

    def __init__(self, matrices: dict[str, Any], name: str, vectors: Any) -> None:
        self._given = {key: _matrices(key, value) for key, value in matrices.items()}
        first, shape = next((key, value.shape) for key, value in self._given.items())
        self.dimension = d = shape[-1]
        self._given[name] = _vectors(name, vectors, d, f"{first} is {shape_text(shape[-2:])}")
        self.size = max(value.shape[0] for value in self._given.values())
        for key, value in self._given.items():
            if value.shape[-1] != d:
                raise InputError(f"{key} is {shape_text(value.shape[-2:])}, but {first} is {d}×{d}. Make them alike.")
            if value.shape[0] not in (1, self.size):
                raise InputError(f"{key} is given for {value.shape[0]} members, but another array for {self.size}.")

    def batch_size(self) -> int:
        return _BATCH_ENTRIES // self.space.dimension**2

    def _read(self) -> list[Array]:
        """This rank's part of each array, with a first axis of length 1 where all members share it."""
        return [
            arrays.rows(key, value, self.block if value.shape[0] > 1 else range(min(1, len(self.block))))
            for key, value in self._given.items()
        ]

    def _keep(self, M: Array, q: Array) -> None:
        self._matrices = M
        self._M = np.broadcast_to(M, (len(self.block), *M.shape[1:]))
        self._q = np.broadcast_to(q, (len(self.block), q.shape[1]))

    def _work_out_constants(self, rounding: float = 0.0) -> None:
        found = np.array([affine.constants(self.space.flatten_operators(M), rounding) for M in self._matrices])
        each = np.broadcast_to(found.reshape(-1, 4), (len(self.block), 4))
        self._norms, self._moduli, self._cocoercivities, self._noises = each.T

    def _values(self, X: Array, members: Indices) -> Array:
        rows = self.local_members(members)
        return times(self._M[rows], X) + self._q[rows]

    def _resolve(self, region: Region, X: Array, members: Indices, r: Array) -> Resolved:
        rows = self.local_members(members)
        return affine.resolvents(region, self._M[rows], self._q[rows], self._norms[rows], X, r)

    def _resolvent_cuts(self, region: Region, x: Array, members: Indices, r: Array, call: Call) -> Cuts:
        found = self._resolve(region, copies(x, len(members)), members, r)
        # A large r would magnify the data's own rounding into solutions, or a lack of them, that were never meant.
        sizes = self.space.norms(found.points) + self.space.norm(x)
        found = found._replace(rounding=found.rounding + 10 * r * self._noises[self.local_members(members)] * sizes)
        return look_ahead.resolvent_cuts(self.space, x, found, r, members + self.first, call.residual)

    def _far_cuts(self, region: Region, x: Array, member: Indices, call: Call) -> Cuts:
        """Cut at the resolvent for a very large r, which is nearly the projection onto the member's solutions."""
        row = member - self.block.start
        norm, modulus = self._norms[row], self._moduli[row]
        if modulus * _WELL_CONDITIONED > norm:
            r = 1 / (EPS * modulus)
            found = self._resolve(region, x[None], member, r)
            errors = (found.misfits + found.rounding) / (1 + r * modulus)
            cuts = supporting(self.space, found.points, x - found.points, 0.0, errors, member + self.first)
            return with_margins(self.space, cuts, found.points, x, call.residual)
        # The error grows with r here, so try several and keep the deepest after its margin.
        unit = norm if norm else (self.space.norms(self._q[row]) / (1 + self.space.norm(x))).clip(min=1e-100)
        attempts = [self._resolvent_cuts(region, x, member, stiffness / unit, call) for stiffness in _STIFFNESSES]
        return look_ahead.deepest(self.space, x, attempts)

    def _solution_region(self) -> Region:
        return self.region

    def look_ahead(self, x: Array, ranking: Ranking, worst: Indices, call: Call) -> list[Cuts]:
        return [self._far_cuts(self._solution_region(), x, ranking.members[[k]], call) for k in worst]

    def _refuse(self, wrong: Any, complaint: str) -> None:
        if np.any(wrong):
            k = int(np.argmax(wrong))
            raise InputError(complaint.format(member=self.name(self.block.start + k), least=self._moduli[k]))


def _matrices(name: str, value: Any) -> Any:
    value = arrays.stored(name, value)
    if len(value.shape) < 3:
        value = arrays.whole(name, value)
        value = value.reshape(1, 1, 1) if value.size == 1 else value[None]
        if value.ndim != 3 or value.shape[1] != value.shape[2]:
            raise InputError(f"{name} is {shape_text(value.shape[1:])}, but it must be d×d, or N×d×d for N members.")
    if len(value.shape) != 3 or value.shape[1] != value.shape[2] or 0 in value.shape:
        raise InputError(f"{name} is {shape_text(value.shape)}, but it must be d×d, or N×d×d for N members.")
    return value


def _vectors(name: str, value: Any, d: int, of: str) -> Any:
    value = arrays.stored(name, value)
    if arrays.is_sparse(value):
        value = arrays.whole(name, value)
    if len(value.shape) == 2 and value.shape[1] == d and value.shape[0]:
        return value
    if len(value.shape) >= 2 and np.prod(value.shape) != max(value.shape):
        raise InputError(
            f"{name} is {shape_text(value.shape)}, but {of}. Give {d} entries, or one row of {d} a member."
        )
    if d == 1:
        return arrays.vector(name, value)[:, None]
    return arrays.vector(name, value, d, of=of)[None]


class AffineVI(_AffineFamily, EquilibriumFamily):
    """Variational inequalities ⟨M_i x + q_i, y − x⟩ ≥ 0 for all y in C. M is d×d or N×d×d, and q is d or N×d.

    An inverse strongly monotone operator is taken as A_i, and one that is merely monotone as the bifunction f_i.
    """

    def __init__(self, M: ArrayLike, q: ArrayLike = 0.0) -> None:
        super().__init__({"M": M}, "q", q)

    def load(self) -> None:
        self._keep(*self._read())

    def prepare(self) -> Traits:
        self._work_out_constants()
        self._refuse(
            self._moduli < 0,
            "M is not monotone for {member}: its symmetric part has the eigenvalue {least:.3g}. "
            "These methods need ⟨M z, z⟩ ≥ 0 for all z, so check its signs or add a multiple of the identity.",
        )
        return self._traits(self._cocoercivities > 0)

    def _traits(self, forward: Any) -> Traits:
        self._forward, self._all_forward = forward, bool(forward.all())
        alpha = float(self._cocoercivities[forward].min(initial=np.inf))
        # Any r is allowed for a bifunction, and a long step makes the residual nearly a distance.
        stiffest = float(self._norms[~forward].max(initial=0))
        long_step = 100 / stiffest if stiffest else np.inf
        return Traits(cocoercivity=alpha, has_operator=bool(forward.any()), natural_r=min(alpha, long_step))

    def operator(self, X: Array, members: Indices) -> Array | None:
        if self._all_forward:
            return self._values(X, members)
        forward = self._forward[self.local_members(members)]
        return np.where(forward[:, None], self._values(X, members), 0) if forward.any() else None

    def resolvent(self, X: Array, members: Indices, r: float) -> Array:
        if self._all_forward:
            return self.region.project(X)
        forward, images = self._forward[self.local_members(members)], np.empty_like(X)
        images[forward] = self.region.project(X[forward])
        if not forward.all():
            rest = members[~forward]
            found = self._resolve(self.region, X[~forward], rest, np.full(len(rest), r))
            if (found.misfits > 1e6 * found.rounding).any():
                member = self.name(int(rest[np.argmax(found.misfits / found.rounding)]))
                raise RunError(f"{self.label}: the resolvent of {member} did not converge. Try a smaller r.")
            images[~forward] = found.points
        return images

    def deep_cuts(self, x: Array, ranking: Ranking, call: Call) -> Cuts:
        forward = self._forward[ranking.members - self.block.start]
        batches = [super().deep_cuts(x, ranking.take(forward.nonzero()[0]), call)] if forward.any() else []
        rest, step = ranking.members[~forward], max(1, self.batch_size())
        for start in range(0, len(rest), step):
            some = rest[start : start + step]
            batches.append(self._resolvent_cuts(self.region, x, some, np.full(len(some), call.r), call))
        return stack(batches, sparse=False)


class NashCournot(AffineVI):
    """Bifunctions f_i(x, y) = ⟨P_i x + Q_i y + q_i, y − x⟩, where Q_i and P_i − Q_i are positive semidefinite."""

    def __init__(self, P: ArrayLike, Q: ArrayLike, q: ArrayLike = 0.0) -> None:
        _AffineFamily.__init__(self, {"P": P, "Q": Q}, "q", q)

    def load(self) -> None:
        self._P, self._Q, q = self._read()
        # f_i(x, ·) is convex with gradient (P + Q)x + q at x, so f_i has the resolvents of that operator.
        self._keep(self._P + self._Q, q)

    def prepare(self) -> Traits:
        self._work_out_constants()
        least = np.zeros((len(self._matrices), 2))
        for k, (P, Q) in enumerate(zip(*np.broadcast_arrays(self._P, self._Q), strict=True)):
            least[k] = [affine.least_eigenvalue(self.space.flatten_operators(M), self._norms[k]) for M in (Q, P - Q)]
        del self._P, self._Q
        self._refuse(least[:, 0] < 0, "Q has a negative eigenvalue for {member}, so f is not convex in y. Check it.")
        self._refuse(least[:, 1] < 0, "P − Q has a negative eigenvalue for {member}, so f is not monotone. Check both.")
        return self._traits(np.zeros(len(self.block), bool))


class AffineMappings(_AffineFamily, MappingFamily):
    """S_j(x) = B_j x + c_j, with κ worked out. B is d×d or M×d×d, and c is d or M×d."""

    def __init__(self, B: ArrayLike, c: ArrayLike = 0.0) -> None:
        super().__init__({"B": B}, "c", c)

    def load(self) -> None:
        B, c = self._read()
        self._keep(np.eye(B.shape[1]) - B, -c)

    def prepare(self) -> Traits:
        """S is κ-strict exactly when I − S is (1 − κ)/2-inverse strongly monotone."""
        self._work_out_constants(rounding=EPS)  # I − B inherits it from B, however small the difference is
        self._refuse(
            self._cocoercivities == 0,
            "B is not strictly pseudocontractive for {member}: no κ < 1 fits it. "
            "If I − B is monotone, state the member as an affine-vi with M = I − B and q = −c.",
        )
        kappa = 1 - 2 * float(self._cocoercivities.min(initial=0.5))
        kappa = 0.0 if kappa < 1e-12 else kappa
        return Traits(kappa=kappa, least_beta=kappa)

    def apply(self, X: Array, members: Indices) -> Array:
        return X - self._values(X, members)

    def _solution_region(self) -> Region:
        return Region().bound_to(self.space)
