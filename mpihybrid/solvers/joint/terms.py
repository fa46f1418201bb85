"""The terms of the augmented Lagrangian for sets and for linear rows. Everything is in flattened coordinates."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ...base.arrays import EPS, Array, Matrix, is_sparse, largest
from ...base.pacing import Value, check_for_halt
from ...projection.cuts import DOMAIN, dense
from ...projection.program import Bounds
from ...projection.pull import Pull
from ...sets.forms import Derivative
from ..blocks import SetBlock
from .differences import Differences, without_noise
from .newton_matrix import MOST_DENSE, SMALL, NewtonMatrix

FIRST_PENALTY, MOST_PENALTY = 10.0, 1e13
DOMAIN_STIFFNESS = 10  # beside the operators, which only go on as their linearizations beyond the domain
_HARDER = 1e3  # the domain is, beside the members in a conflict
_WANTED_GAIN, _MOST_RAISE = 0.1, 30.0  # of a term's violation in a round; and of its penalty, if it gains less


class Round(NamedTuple):
    """What the terms are told when their multipliers are due."""

    goal: float  # for the error in u
    worst: float  # the largest violation of any term
    domain_penalty: float = 0.0  # the least, so that u stays near the points at which operators are evaluated
    domain_growth: float = 1.0  # of the domain's force, where it holds an operator whose penalty is rising


class Term:
    """One part of the gradient of the augmented Lagrangian. It remembers the last point at which it was evaluated."""

    saved: ClassVar[tuple[str, ...]]  # the attributes that it needs to go on; none is ever changed in place

    def start(self, u: Array) -> None:
        """Evaluate it at u, afresh or after a change of its multipliers."""
        raise NotImplementedError

    def aim(self, direction: Array) -> None:
        """Prepare for points along a line."""
        self._direction = direction

    def slope(self, length: float, u: Array) -> float:
        """Evaluate it at u, which lies so far along the line, and return its pull's product with the direction."""
        self.start(u)
        return float(self.pull() @ self._direction)

    def accept(self, length: float, residual: float) -> None:
        """The last point evaluated is the new one. The step set out to remove this residual.

        The term must now be as `start` would leave it, bit for bit, since a resumed run calls that.
        """

    def pull(self) -> Array:
        raise NotImplementedError

    def force(self) -> float:
        """The size of the pulls that it adds up."""
        return float(np.linalg.norm(self.pull()))

    def noise(self) -> float:
        """Of the pull."""
        raise NotImplementedError

    def add_derivative(self, matrix: NewtonMatrix) -> None:
        raise NotImplementedError

    def end_round(
        self, u: Array, response: Callable[[Array], Array], domain: Callable[[], tuple[Array, float]]
    ) -> None:
        """Take stock at the round's minimizer. `response` says how far a force would move it.

        `domain` gives the domain's pull and the noise of that.
        """

    def is_learning(self) -> bool:
        """Whether the round has taught it more of its members' sets."""
        return False

    def violation(self) -> float:
        """About how far u is from meeting it; 0 if rounding explains that."""
        raise NotImplementedError

    def update(self, now: Round) -> None:
        """Take the new multipliers, and raise the penalty if it lags."""
        raise NotImplementedError

    def stiffen(self, penalty: float, only_domain: bool = False) -> None:
        """Set the penalty of a term that has multipliers, before the first step."""

    def soften(self, penalty: float) -> None:
        """Drop a member's multipliers, so that only its squared miss counts. The domain stays hard."""
        raise NotImplementedError

    def pulls(self, imbalance: Array) -> dict[int, Pull]:
        """Each member's half-space at the last point. An operator's takes up what is left of the `imbalance`."""
        return {}

    def state(self) -> Value:
        return tuple(getattr(self, name) for name in self.saved)

    def restore(self, state: Value) -> None:
        vars(self).update(zip(self.saved, state, strict=True))


def raised(penalty: Any, violation: Any, before: Any, now: Round) -> Any:
    """The violation shrinks about as the penalty grows. A term that is far ahead of the worst one can wait."""
    factor = np.clip(violation / np.maximum(_WANTED_GAIN * before, 1e-300), 1.0, _MOST_RAISE)
    matters = violation > max(now.goal / 10, now.worst / 1000)
    return np.minimum(np.where(matters, penalty * factor, penalty), MOST_PENALTY)


class SetTerm(Term):
    """σ/2 · dist²(A u + y/σ, Q)."""

    saved = "dual", "penalty", "_image", "_before", "_earlier_dual", "_last_growth"

    def __init__(self, block: SetBlock, dual: Array, u: Array) -> None:
        self.block, self.dual, self.penalty, self._before = block, dual, FIRST_PENALTY, math.inf
        self._set = block.set
        self._A = block.A
        self._scale = block.scale
        self._dimension = len(u)
        # Kept by increments: a fresh product would bring fresh rounding, which the penalty magnifies.
        self._image = self._times(u)
        self._earlier_dual, self._last_growth = np.zeros(0), math.inf

    def _times(self, u: Array) -> Array:
        return u if self._A is None else self._A.times(u)

    def _evaluate(self, image: Array) -> None:
        check_for_halt()
        self._point = image + self.dual / self.penalty
        self._miss = self._set.miss(self._scale * self._point) / self._scale
        self._pull: Array | None = None

    def start(self, u: Array) -> None:
        self._evaluate(self._image)

    def aim(self, direction: Array) -> None:
        self._change = self._times(direction)

    def slope(self, length: float, u: Array) -> float:
        self._evaluate(self._image + length * self._change)
        return self.penalty * float(self._miss @ self._change)

    def accept(self, length: float, residual: float) -> None:
        self._image = self._image + length * self._change

    def pull(self) -> Array:
        if self._pull is None:
            self._pull = self.penalty * (self._miss if self._A is None else self._A.transposed(self._miss))
        return self._pull

    def _rounding(self) -> float:
        if not self._miss.any():
            return 0.0
        return 2 * EPS * float(np.linalg.norm(self._point[self._miss != 0])) + self._set.noise / self._scale

    def noise(self) -> float:
        return self.penalty * self._rounding()

    @cached_property
    def _matrix(self) -> Matrix | None:
        assert self._A is not None
        small = self._dimension <= SMALL
        if self._A.entries is None:
            return self._A.by_columns(self._dimension) if small else None
        return dense(self._A.matrix()) if small and self._A.rows <= MOST_DENSE else self._A.matrix()

    @cached_property
    def _gram(self) -> Matrix:
        assert self._matrix is not None
        return self._matrix.T @ self._matrix

    def _derivative(self) -> Derivative:
        point = self._scale * self._point
        miss = self._scale * self._miss
        if (given := self._set.derivative(point, miss)) is not None:
            return given
        noise = 2 * EPS * largest(point) + self._set.noise
        step = max(1e-4 * largest(miss[miss != 0]), 1e5 * noise) if len(miss) else 1.0
        step = min(step, math.sqrt(noise * largest(point)) * 10) or step
        differences = Differences(self._set.miss, point, miss, step)
        if len(point) > SMALL:
            return Derivative(product=lambda V: np.apply_along_axis(differences.times, -1, V))
        J = differences.matrix()
        J = without_noise((J + J.T) / 2, math.sqrt(len(point)) * noise / step, most=1.0).matrix
        return Derivative(product=lambda V: V @ J)

    def add_derivative(self, matrix: NewtonMatrix) -> None:
        if not self._miss.any():
            return
        derivative = self._derivative()
        penalty = self.penalty
        d = matrix.dimension
        diagonal, rows, product = derivative
        A = None if self._A is None else self._matrix
        if (product is not None and d > SMALL) or (A is None and self._A is not None):
            back = (lambda y: y) if self._A is None else self._A.transposed
            matrix.add_product(lambda v: penalty * back(derivative.times(self._times(v))))
        elif product is not None:
            columns = np.eye(d) if A is None else dense(A.T)
            matrix.add_square(penalty * derivative.times(columns) @ columns.T)
        else:
            if A is None:
                matrix.diagonal += penalty * diagonal
            elif isinstance(diagonal, np.ndarray):
                matrix.add_rows(A[diagonal.nonzero()[0]], penalty * diagonal[diagonal != 0])
            else:
                matrix.add_square(penalty * diagonal * self._gram)
            if rows is not None:
                matrix.add_rows(rows if A is None else rows @ A, penalty)

    def _gap(self) -> float:
        gap = float(np.linalg.norm(self._miss - self.dual / self.penalty))
        return gap if gap > 2 * self._rounding() else 0.0

    def violation(self) -> float:
        """An ill-conditioned A makes u further from the set than A u is."""
        if self._A is None or not (length := float(np.linalg.norm(self.pull()))):
            return self._gap()
        return self._gap() * max(1.0, self.penalty * float(np.linalg.norm(self._miss)) / length)

    def update(self, now: Round) -> None:
        gap, violation = self._gap(), self.violation()
        self.dual = self.penalty * self._miss
        self.penalty = float(
            raised(self.penalty, violation, self._before * violation / (gap or 1.0) if gap else 0, now)
        )
        self._before = gap or math.inf
        if self.block.member == DOMAIN:
            self.penalty = max(self.penalty, now.domain_penalty)
            if now.domain_growth > 1:
                self._extrapolate(now.domain_growth)

    def _extrapolate(self, growth: float) -> None:
        """The force is affine in the operator's penalty. Scaling all of it would let go of the parts that stay weak."""
        gained = self.dual - self._earlier_dual if self._earlier_dual.size else self.dual
        ahead = self.dual + gained * (growth - 1) / (1 - 1 / self._last_growth)
        self.dual, self._earlier_dual, self._last_growth = ahead, self.dual, growth

    def stiffen(self, penalty: float, only_domain: bool = False) -> None:
        self.penalty = self.penalty if only_domain and self.block.member != DOMAIN else penalty

    def soften(self, penalty: float) -> None:
        is_hard = self.block.member == DOMAIN
        goes_on = is_hard and self.penalty == _HARDER * penalty
        self.dual = goes_on * self.penalty * self._miss
        self.penalty = penalty * (_HARDER if is_hard else 1)

    def pulls(self, imbalance: Array) -> dict[int, Pull]:
        dual, vector = self.penalty * self._miss, self.pull()
        length = float(np.linalg.norm(dual))
        limit = float(dual @ (self._point - self._miss)) + length * self._rounding()
        error = 4 * EPS * length if self._set.has_normal_miss() else self.noise()
        return {self.block.member: Pull(vector if self._A is None else dual, vector, limit, error)}


class RowsTerm(Term):
    """The cuts of C_n and its bounds, each with a penalty of its own."""

    saved: ClassVar[tuple[str, ...]] = "multipliers", "penalties", "_below", "_above", "_before", "_foreseen"

    def __init__(self, A: Matrix, limits: Bounds, multipliers: Array, of_domain: Any, u: Array) -> None:
        """The limits and multipliers are those of the rows and then, if there are more, of the unknowns."""
        self._A: Matrix = dense(A) if len(u) <= SMALL and A.shape[0] <= MOST_DENSE else A
        self._transposed = A.T.tocsr() if is_sparse(self._A) else None
        self._of_domain = of_domain
        self.multipliers = multipliers
        self.penalties = np.full(len(multipliers), FIRST_PENALTY)
        # The room to each limit, kept by increments: it is small where a row binds, and so is its rounding.
        values = self._times(u)
        self._below = limits.lower - values
        self._above = limits.upper - values
        self._before, self._rounding = math.inf, 4 * EPS * largest(u)
        self.forces, self._foreseen = multipliers, np.zeros(len(multipliers), bool)

    @property
    def _count(self) -> int:
        return self._A.shape[0]

    def _times(self, u: Array) -> Array:
        return self._A @ u if len(self.multipliers) == self._count else np.concatenate((self._A @ u, u))

    def _evaluate(self, change: Any) -> None:
        shifted = self.multipliers / self.penalties + change
        self._miss = shifted - np.minimum(np.maximum(shifted, self._below), self._above)
        self.forces = self.penalties * self._miss

    def start(self, u: Array) -> None:
        self._evaluate(0.0)

    def aim(self, direction: Array) -> None:
        self._change = self._times(direction)

    def slope(self, length: float, u: Array) -> float:
        self._evaluate(length * self._change)
        return float(self.forces @ self._change)

    def accept(self, length: float, residual: float) -> None:
        self._below, self._above = self._below - length * self._change, self._above - length * self._change
        self._foreseen = np.zeros(len(self._foreseen), bool)
        self._evaluate(0.0)

    def pull(self) -> Array:
        return self.pull_of(self.forces)

    def pull_of_domain(self) -> Array:
        return self.pull_of(self.forces * self._of_domain)

    def pull_of(self, forces: Array) -> Array:
        pull = (self._A.T if self._transposed is None else self._transposed) @ forces[: self._count]
        return pull if len(forces) == self._count else pull + forces[self._count :]

    def force(self) -> float:
        return float(np.linalg.norm(self.forces))

    def noise(self) -> float:
        return 4 * EPS * self.force()

    def add_derivative(self, matrix: NewtonMatrix) -> None:
        """A new penalty lets go of rows that will bind again. The first step holds them, or each would cost one."""
        let_go = self._foreseen & (self._miss == 0)
        if let_go.any():
            rooms = np.where(self.multipliers > 0, self._above, self._below)
            matrix.foreseen_pull += self.pull_of(np.where(let_go, self.multipliers - self.penalties * rooms, 0))
        weights = self.penalties * ((self._miss != 0) | (self._below == self._above) | let_go)
        binding = weights[: self._count].nonzero()[0]
        matrix.add_rows(self._A[binding], weights[binding])
        if len(weights) > self._count:
            matrix.diagonal += weights[self._count :]

    def _gaps(self) -> Array:
        gaps = np.abs(self._miss - self.multipliers / self.penalties)
        return gaps * (gaps > self._rounding)

    def violation(self) -> float:
        return largest(self._gaps())

    def update(self, now: Round) -> None:
        gaps = self._gaps()
        self.multipliers = np.where(self._of_domain, now.domain_growth, 1.0) * self.forces
        factor = float(raised(1.0, largest(gaps), self._before, now))
        self.penalties = np.minimum(self.penalties * factor, MOST_PENALTY).clip(now.domain_penalty * self._of_domain)
        self._before, self._foreseen = largest(gaps) or math.inf, self.multipliers != 0

    def stiffen(self, penalty: float, only_domain: bool = False) -> None:
        self.penalties = np.where(self._of_domain | (not only_domain), penalty, self.penalties)

    def soften(self, penalty: float) -> None:
        penalties = penalty * np.where(self._of_domain, _HARDER, 1)
        self.multipliers = self.forces * self._of_domain * (penalties == self.penalties)
        self.penalties = penalties
