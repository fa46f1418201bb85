"""The term for monotone operators, whose Jacobian comes from differences if need be."""

import math
from collections.abc import Callable

import numpy as np

from ...base.arrays import EPS, Array, Matrix, is_sparse
from ...projection.cuts import row_lengths
from ...projection.pull import MOST_TILT, Pull
from ..blocks import OperatorBlock
from .differences import SPOILS, Differences, Scope, without_noise
from .newton_matrix import SMALL, NewtonMatrix
from .terms import FIRST_PENALTY, Round, Term

_RAISE, _MOST_STIFFNESS = 20.0, 1e14  # of an operator's penalty
_CLEAR_OF_KINKS = 10  # times the step of the differences, which need that distance from the solutions
_STIFF = 1e5  # from this penalty on, a round that fails is not the end
_PROBES, _PROBE_NOISE = 8, 3
_DIVERGING = 0.5  # of the way from the target: so long a drift is divergence
_DIVERGING_PENALTY = 1e7  # from here on, tol could excuse such a drift
_HELD = 3  # times what is left of its force
_SHARP = 1e-7  # of a pull: with less noise, no earlier stage can vouch for it better


class OperatorTerm(Term):
    """σ·G for each operator, scaled to slope 1. It has no multiplier, so σ rises until u stops moving."""

    saved = (
        *("penalty", "_slopes", "_is_final", "_last_drift", "_divergence"),
        *("_jacobian", "_is_symmetric", "_is_stale", "_is_clean", "_last_step"),
        *("_basis", "_tangential", "_tangential_noise"),
        *("_vouched", "_vouched_at", "_vouched_noise"),
    )

    def __init__(self, block: OperatorBlock, u: Array, target: Array, scope: Scope, is_alone: bool) -> None:
        """`is_alone` says that it is the only inequality."""
        self.block, self._scope, self._inside = block, scope, scope.nearest
        self._all = np.arange(len(block.members))
        self._is_alone = is_alone
        self._target = target
        self.penalty, self._is_final, self._divergence = FIRST_PENALTY, False, 0.0
        self._jacobian = np.empty((0, 0))
        self._is_symmetric = True
        self._is_stale = True
        self._is_clean, self._last_step = True, np.ones(len(u))
        self._vouched = np.empty((0, 0))
        self._vouched_at = u
        self._vouched_noise = np.empty(0)
        self.domain_pull = np.zeros(len(u))
        self._is_held = False
        self._last_drift = math.inf
        self._basis = np.empty((0, 0))
        self._tangential = np.zeros(len(u))
        self._tangential_noise = 0.0
        # Near its solutions an operator may be flat, so it is also surveyed at the target.
        points = [point - scope.domain.miss(point) for point in (u, target)]
        size = float(np.linalg.norm(points, axis=1).max()) or 1.0
        here, there = (self._survey(point, size) for point in points)
        slopes = np.maximum(here, there)
        self._slopes = np.where(slopes > 0, slopes, slopes.max() or 1.0)

    def _each(self, u: Array) -> Array:
        return self.block.values(u[None].repeat(len(self._all), axis=0), self._all)

    def _survey(self, u: Array, size: float) -> Array:
        """About how steep each operator is near u, by a few steps of the power method."""
        here = self._each(u)
        step = size * self.block.precision ** (1 / 3)
        slopes = row_lengths(here) / size
        directions = np.tile(np.random.default_rng(0).standard_normal(len(u)), (len(here), 1))
        for _ in range(3):
            points = np.array([self._inside(u + step * way / np.linalg.norm(way)) for way in directions])
            changes = self.block.values(points, self._all) - here
            slopes = np.maximum(slopes, row_lengths(changes) / row_lengths(points - u).clip(1e-300))
            directions = np.where(changes.any(axis=1, keepdims=True), changes, -directions)
        return slopes

    def _sum(self, u: Array) -> Array:
        return (1 / self._slopes) @ self._each(u)

    def start(self, u: Array) -> None:
        self._u, self._at = u, self._inside(u)
        self._values = self._each(self._at)
        self._at_value = (1 / self._slopes) @ self._values
        self._extend()

    def _extend(self) -> None:
        """Beyond the domain, it goes on as its linearization. Along the solutions, it is rid of its noise."""
        is_extended = self._at is not self._u and self._jacobian.size
        self._value = self._at_value + self._jacobian @ (self._u - self._at) if is_extended else self._at_value
        if self._basis.size:
            # The penalty would turn that noise into a slide, so the pull's last tangential part stands until refuted.
            change = self._along_solutions(self._value) - self._tangential / self.penalty
            self._value = self._value - change * min(
                1.0, self._tangential_noise / (float(np.linalg.norm(change)) or 1.0)
            )

    def _along_solutions(self, v: Array) -> Array:
        return v - (self._basis @ v) @ self._basis if self._basis.size else 0 * v

    def aim(self, direction: Array) -> None:
        self._direction, self._value_before = direction, self._value

    def accept(self, length: float, residual: float) -> None:
        if self._jacobian.size:
            self._last_step = self._direction
            error = self._value - self._value_before - length * (self._jacobian @ self._direction)
            is_spoilt = self.penalty * np.linalg.norm(error) > max(SPOILS * length * residual, self.noise())
            self._is_stale = bool(is_spoilt or (length < SPOILS and self.penalty > _STIFF))
            if self._is_stale and self.block.jacobian is None and not self._can_differ():
                self._take_secant(length * self._direction, self._value - self._value_before)

    def _take_secant(self, step: Array, change: Array) -> None:
        """Too near its kinks for differences, the BFGS formula must do."""
        foreseen, self._is_stale = self._jacobian @ step, False
        is_convex = self._is_symmetric and min(step @ change, step @ foreseen) > 0
        if is_convex and np.linalg.norm(change - foreseen) > 10 * self._noise():
            gained = np.outer(change, change / (step @ change))
            lost = np.outer(foreseen, foreseen / (step @ foreseen))
            self._jacobian = self._jacobian + gained - lost
            self._extend()

    def _update_jacobian(self, differences: Differences, noise: float) -> None:
        was_symmetric = bool(self._jacobian.size and self._is_symmetric)
        is_current = not self._can_differ()
        if was_symmetric and not is_current:
            ways = np.random.default_rng(0).standard_normal((_PROBES, len(self._u)))
            J, is_current = differences.corrected(self._jacobian, ways, _PROBE_NOISE * noise)
            self._jacobian, self._is_clean = J, self._is_clean and J is self._jacobian
        if not (self._jacobian.size and is_current):
            self._clean(differences.matrix(), noise, was_symmetric)
        if was_symmetric and self._is_symmetric and self._can_differ():
            # A line search ends on a kink, and the side that it was heading for is the one that matters.
            J, _ = differences.corrected(self._jacobian, [self._last_step], _PROBE_NOISE * noise)
            self._jacobian, self._is_clean = J, self._is_clean and J is self._jacobian
        if not self._is_clean and self.penalty > _STIFF:  # only then does its error matter
            self._clean(self._jacobian, noise, was_symmetric)
        self._is_stale = False
        self._extend()

    def _clean(self, jacobian: Array, noise: float, was_symmetric: bool) -> None:
        pull = self.pull() if self._basis.size else self._tangential
        self._jacobian, self._basis, self._is_symmetric = without_noise(jacobian, noise, was_symmetric)
        self._tangential, self._is_clean = self._along_solutions(pull), True

    def _step(self) -> float:
        """For differences. It must stay clear of the kinks at the edge of the solutions, and of the noise."""
        size, precision = float(np.linalg.norm(self._u)) or 1.0, self.block.precision
        longest = 10 * math.sqrt(max(precision * size, self._noise() / self._steepness() / 2) * size)
        return min(max(self._way_to_kinks() / 1000, precision ** (5 / 9) * size), longest)

    def _steepness(self) -> float:
        """Near a degenerate solution, it is far below the 1 that it was scaled to."""
        return min(1.0, float(np.linalg.norm(self._jacobian))) or 1.0

    def _way_to_kinks(self) -> float:
        return float(np.linalg.norm(self._at_value)) / self._steepness()

    def _can_differ(self) -> bool:
        return not 0 < self._way_to_kinks() <= _CLEAR_OF_KINKS * self._step()

    def pull(self) -> Array:
        return self.penalty * self._value

    def force(self) -> float:
        return self.penalty * float(np.linalg.norm(self._values / self._slopes[:, None]))

    def _noises(self) -> Array:
        """Of each scaled operator. A mapping's move is a difference of points, however small its slope is."""
        moved = self._values != 0
        sizes = np.sqrt(moved @ self._u**2) / (1.0 if self.block.is_inequality() else self._slopes.clip(max=1))
        return 2 * self.block.precision * (sizes + row_lengths(self._values) / self._slopes)

    def _noise(self) -> float:
        return float(np.linalg.norm(self._noises()))

    def noise(self) -> float:
        return self.penalty * self._noise()

    def add_derivative(self, matrix: NewtonMatrix) -> None:
        if self.block.jacobian is not None and (given := self._given_jacobian()) is not None:
            matrix.is_symmetric &= bool(abs(given - given.T).max() <= 100 * EPS)
            return matrix.add_square(self.penalty * given)
        step = self._step()
        differences = Differences(self._sum, self._at, self._at_value, step, self._scope.bounds)
        if matrix.dimension > SMALL:
            matrix.is_symmetric = False
            return matrix.add_product(lambda v: self.penalty * differences.times(v))
        if self._is_stale or not (self._is_clean or self.penalty <= _STIFF):
            self._update_jacobian(differences, 3 * self._noise() / step)
        matrix.is_symmetric &= self._is_symmetric
        matrix.add_square(self.penalty * self._jacobian)

    def _given_jacobian(self) -> Matrix | None:
        assert self.block.jacobian is not None
        parts = [self.block.jacobian(self._at, row) for row in self._all.tolist()]
        if any(part is None for part in parts):
            return None
        first, *others = (part / slope for part, slope in zip(parts, self._slopes, strict=True))
        total = sum(others, first)
        self._jacobian = total if not is_sparse(total) else self._jacobian
        self._extend()
        return total

    def end_round(
        self, u: Array, response: Callable[[Array], Array], domain: Callable[[], tuple[Array, float]]
    ) -> None:
        """The error falls as the penalty rises, so it is about the drift of u for each factor e in the penalty."""
        (self.domain_pull, self._domain_noise), pull = domain(), self.pull()
        # Where the domain holds the operator, both forces grow with the penalty, and only what is left of them counts.
        self._is_held = self.block.is_inequality() and np.linalg.norm(pull) > _HELD * np.linalg.norm(
            pull + self.domain_pull
        )
        self._drift = float(
            np.linalg.norm(response(pull + self.domain_pull if self._is_held else pull - self._tangential))
        )
        was_rising = not self._is_final
        # In noise, a larger penalty moves u further instead of less far.
        self._is_final |= self._room() < 1.1 or self._last_drift < self._drift < self.noise()
        self._is_final |= self._drift < 10 * self._noise() and self._tilt() > MOST_TILT
        # Without a solution, u diverges as the penalty rises, and the end of that rise is no arrival.
        is_far_out = self._drift > _DIVERGING * np.linalg.norm(u - self._target) > 0
        if was_rising and self._is_final and self.penalty > _DIVERGING_PENALTY and is_far_out:
            self._divergence = self._drift
        self._is_waiting = False
        if self.block.precision > EPS and not self._vouched.size and self._is_sharpest():
            self._is_waiting = not self.is_vouched_for()
            if not self._is_waiting:
                self._vouched, self._vouched_at, self._vouched_noise = self._evidence()

    def _is_sharpest(self) -> bool:
        """Whether this is the best stage to vouch for a coarse function's pull: the next one has too much noise."""
        return _RAISE * self._tilt() > math.sqrt(self._drift / (float(np.linalg.norm(self.own_pulls())) or 1.0))

    def violation(self) -> float:
        return self._divergence or (0.0 if self._is_final else self._drift)

    def raise_factor(self, now: Round) -> float:
        """It waits for the other terms, since u must not cross kinks that are too near for differences to see."""
        wanted = self.violation() / max(now.goal / 2, now.worst / _RAISE)
        if self._is_final or self.violation() <= now.goal or wanted <= 1 or self._is_waiting:
            return 1.0
        return max(1.0, min(max(2.0, wanted), _RAISE, self._room()))

    def _tilt(self) -> float:
        """That noise gives its pulls, or the way to the target if that is shorter."""
        length = min(np.linalg.norm(self.own_pulls()), np.linalg.norm(self._target - self._u))
        return max(self.noise(), self._domain_noise / 3) / (float(length) or 1.0)

    def _room(self) -> float:
        """The factor by which the penalty may still rise."""
        most_tilt = 1.0 if self.block.precision > EPS else MOST_TILT / 2
        return min(most_tilt / max(self._tilt(), 1e-300), _MOST_STIFFNESS / self.penalty)

    def domain_growth(self, now: Round) -> float:
        return self.raise_factor(now) if self._is_held else 1.0

    def update(self, now: Round) -> None:
        factor = self.raise_factor(now)
        if self.block.jacobian is not None and 0 < len(self._jacobian) <= SMALL and self.noise() * factor > now.goal:
            self._basis = without_noise(self._jacobian, 100 * self.block.precision).basis
        self._tangential = self._along_solutions(self.pull()) * self.domain_growth(now)
        self._tangential_noise = self._measured_tangential_noise() if self.noise() * factor > now.goal else 0.0
        if factor == 1:
            self._last_drift = math.inf
            return
        self.penalty, self._last_drift = factor * self.penalty, self._drift

    def _measured_tangential_noise(self) -> float:
        """It is often far below the noise across the solutions, as in a gradient of the form Aᵀ f(A x)."""
        jitter = 30 * self.block.precision * np.random.default_rng(0).standard_normal(len(self._at))
        change = self._sum(self._inside(self._at * (1 + jitter))) - self._at_value
        return min(self._noise(), 3 * float(np.linalg.norm(self._along_solutions(change))))

    def is_held_firmly(self) -> bool:
        return (
            self.block.precision == EPS
            and self._is_held
            and self.force() > _HELD**4 * np.linalg.norm(self.pull() + self.domain_pull)
        )

    def can_give_up(self) -> bool:
        return not self._is_final and self.penalty > _STIFF

    def is_vouched_for(self) -> bool:
        """Whether u is so near the domain that the pull is still the same there."""
        own, (normals, _, noises) = self.own_pulls(), self._evidence()
        noise = max(float(np.linalg.norm(noises)), self._domain_noise, _SHARP * float(np.linalg.norm(own)))
        return bool(np.linalg.norm(own - normals) <= noise)

    def stiffen(self, penalty: float, only_domain: bool = False) -> None:
        self.penalty = self.penalty if only_domain else penalty

    def give_up(self) -> None:
        self._is_final = True

    def soften(self, penalty: float) -> None:
        self.penalty = penalty
        self._is_final = True
        self._vouched = np.empty((0, 0))
        self._divergence = 0.0

    @property
    def owns_domain(self) -> bool:
        """Whether the domain's force counts towards its pull, which it nearly cancels."""
        return self._is_alone and self._is_held

    def own_pulls(self) -> Array:
        own = self.penalty * self._values / self._slopes[:, None]
        return own + self.domain_pull if self.owns_domain else own

    def _balanced(self, imbalance: Array) -> Array:
        own = self.own_pulls()
        return own + np.outer(row_lengths(own) / (row_lengths(own).sum() or 1.0), imbalance)

    def _evidence(self) -> tuple[Array, Array, Array]:
        """Normals that the members' declarations vouch for, where they hold, and their noise."""
        step = 1 / (1 + self.penalty)
        pushed = self._u + step * self.domain_pull * self.owns_domain
        at = pushed - self._scope.domain.miss(pushed)
        values = self._values if np.array_equal(at, self._at) else self._each(at)
        normals = self.penalty * values / self._slopes[:, None] + (pushed - at) / step * self.owns_domain
        return normals, at, self.penalty * self._noises()

    def balanced_pulls(self, imbalance: Array) -> dict[int, Pull]:
        """The pulls balance exactly. How far each lies from a normal that is vouched for bounds its error."""
        own = self._balanced(imbalance)
        normals, at, noises = self._evidence()
        errors = np.maximum(row_lengths(own - normals), noises)
        # A mapping's normal is its move at that point, times the penalty over its slope.
        depths = (self.block.cut_factor or 0.0) * np.vecdot(normals, normals) * self._slopes / self.penalty
        limits, error_bounds = own @ at - depths, errors
        if self._vouched.size:
            # Going deeper than a cut that is vouched for widens the duality gap as a tilt would.
            deeper = (self._vouched @ (self._vouched_at - at)).clip(0)
            error_bounds = np.minimum(
                errors, row_lengths(own - self._vouched) + self._vouched_noise + np.sqrt(2 * deeper)
            )
        margins = np.minimum(errors, _SHARP * 10 * row_lengths(own))
        found = zip(
            self.block.members.tolist(), own, limits.tolist(), margins.tolist(), error_bounds.tolist(), strict=True
        )
        return {
            member: Pull(vector, vector, limit, margin, error_bound)
            for member, vector, limit, margin, error_bound in found
        }
