"""Decides when a run is over. Every rank reaches the same decision from the same numbers."""

import math
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from ..base.arrays import EPS, Array, highest, largest
from ..methods.step import Method, Step
from ..parallel.instance import Instance
from ..problem.families.base import Call
from .settings import Settings

# x may jitter for ever in rounding noise. The nearer the residual is to that noise, the shorter the wait for a gain.
_ROUNDING_FLOOR = 1e-12  # of the size of x: a few thousand roundings
_WAIT_AT_FLOOR = 10  # rounds, beside one for each unknown, since each may need a cut of its own
_MARGIN_FLOOR = 1e-10  # where the margins of extra cuts exceed their depth, so that little more can be had
_NOISE_FLOOR = 1e-7  # where cuts formed by subtraction, which have half the digits, stop helping
_WAIT_IN_NOISE = 200  # rounds at least; a run that took longer to get there waits as long again
_INEXACT, _WAIT_IF_INEXACT = 100, 2  # so near the measured error of a projection, more cuts would only be wrong ones
_ROUNDING = 1e-14  # of the way from x0, which no solver can do better than
_USUAL_TOL, _LEAST_RELATIVE = 1e-8, 5e-11
_UNSIZED = 1e-3  # of the largest coordinate, or of 1: the size of a coordinate that is 0 in both x0 and x
_DUST = _USUAL_TOL * _UNSIZED
_FINE_SHARE = 0.01  # of the coordinates may be smaller by chance
_GAIN = 0.8  # the merit must fall to this share for jitter not to pass as progress
_HIDDEN_MOVE = 1000  # a true move this many times the one that was seen shows that a power of S_j has hidden it
_PAUSES = 4, 256  # iterations, at least and at most
_STILL_ROUNDS = 2  # in which x does not move at all; one is not enough, since the members may take turns


class Stage(IntEnum):
    PLAIN = 0
    SEEKING = 1  # F has no point, and one of least violation is being sought
    RELAXED = 2  # the sets have been moved by their misses
    SEEKING_FIRST = 3  # as SEEKING, before it is known whether F has a point


@dataclass
class State:
    """With the outer set, all that is needed to carry a run on."""

    x: Array
    best_x: Array
    n: int = 0
    unsettled: float = 0.0  # the KKT error of the projection that gave x
    best_merit: float = math.inf  # the larger of that and the residual, at best_x
    gain_merit: float = math.inf  # the merit when it last fell by a fifth
    gain_n: int = 0
    size: float = 0.0  # ‖x‖∞ at the last sweep
    still: int = 0  # iterations in a row in which x did not move
    calm: int = 0  # iterations in a row whose step met the tolerance
    stage: int = Stage.PLAIN
    began: int = 0  # the iteration at which the stage began
    least_violating: Array | None = None
    pauses: dict[str, list[int]] = field(default_factory=dict)  # of each refiner: the last one's length, and its end
    warm: bool = False  # the cuts were kept from another x0
    rejections: int = 0  # of points that met the residual rule but not the certificate
    best_residual: float = math.nan  # at best_x
    rows_stay: bool = False  # on their ranks
    sought_first: bool = False  # a compromise was sought before the first iteration, in vain
    sought_at: int = 0  # passes over those rows, when a conflict was last sought in vain

    def go_back_to(self, x: Array, unsettled: float) -> None:
        """After a rejection, nothing that was seen before counts as progress."""
        self.x, self.best_x, self.unsettled, self.rejections = x, x, unsettled, self.rejections + 1
        self.best_merit = self.gain_merit = math.inf
        self.best_residual = math.nan
        # The same solver would make the same cuts, so the two take turns at sitting out.
        self.gain_n, self.still = self.n, 0
        self.pauses = {("joint", "pulls")[self.rejections % 2]: [_PAUSES[0], self.n + _PAUSES[0]]}

    def is_seeking(self) -> bool:
        return self.stage in (Stage.SEEKING, Stage.SEEKING_FIRST)

    def is_paused(self, refiner: str) -> bool:
        return self.n < self.pauses.get(refiner, [0, 0])[1]

    def note_attempt(self, refiner: str, in_vain: bool) -> None:
        """After an attempt in vain, plain cuts get a turn, which is twice as long each time."""
        length = min(max(_PAUSES[0], 2 * self.pauses.get(refiner, [0, 0])[0]), _PAUSES[1]) if in_vain else 0
        self.pauses = {**self.pauses, refiner: [length, self.n + 1 + length]}


def _is_same(known: Array | None, x: Array) -> bool:
    """By value, since what is one array on rank 0 may be two copies elsewhere, and all ranks must decide alike."""
    return known is x or (known is not None and np.array_equal(known, x))


class Judge:
    def __init__(self, instance: Instance, settings: Settings, method: Method) -> None:
        self._instance, self._settings = instance, settings
        self._period, self._extra_cuts = method.period(instance), method.extra_cuts
        self._x0_size, self._root = largest(instance.x0), largest(instance.space.roots)
        # Tiny weights shrink every length, which must not make the rule easier to meet.
        self._lightness = min(1.0, math.sqrt(instance.space.weights.sum()))
        self._known: tuple[Array | None, float] = (None, math.nan)
        self._clipped: tuple[Array | None, Array] = (None, instance.x0)
        self._telling = True  # whether the length of this iteration's step means anything
        self._given = np.abs(instance.x0)
        self._given_sizes = np.minimum(self._given, 1.0)
        # What another solver has left of a 0 is no unit: it is below the error that a true 0 is allowed.
        self._unsized = (self._given <= _DUST * min(1.0, self._x0_size)).nonzero()[0]
        self._rounding = min(1.0, _ROUNDING / settings.tol) if settings.tol else 0.0
        self.uneven = False  # at the last sweep, x passed as a whole, but not in the smaller numbers of some member

    def _magnitudes(self, x: Array) -> Array:
        """The size of each coordinate. It is that of x, unless x has all but vanished there.

        Then x0 gives the unit, but no more than 1, since a far x0 must not excuse a rough answer.
        """
        sizes = np.maximum(np.abs(x), self._given_sizes)
        if self._x0_size > 1:
            sizes = np.maximum(sizes, self._rounding * np.abs(x - self._instance.x0))
        return self._with_unsized(sizes, min(1.0, highest(sizes)))

    def _with_unsized(self, sizes: Array, unit: float) -> Array:
        if len(self._unsized):
            sizes[self._unsized] = sizes[self._unsized].clip(_UNSIZED * unit)
        return sizes

    def _tol(self, size: float, generously: bool = False) -> float:
        """A tol too small to be relative was chosen for tiny numbers, as an absolute one. It then asks for no more."""
        tol = self._settings.tol
        return max(tol, min(_USUAL_TOL, tol / size)) if size and (generously or tol < _LEAST_RELATIVE) else tol

    def _allowed(self, sizes: Array, generously: bool = False) -> float:
        size = highest(sizes)
        return self._tol(size, generously) * self._lightness * size

    def allowed(self, x: Array) -> float:
        """The longest move that any member may make."""
        return self._allowed(self._magnitudes(x))

    def finest(self, x: Array) -> float:
        """What inner solvers should aim for, within the digits that the members' functions have."""
        sizes = self._magnitudes(x)
        attainable = (self._instance.traits.precision - EPS) / 100 * highest(sizes)
        return max(attainable, self._allowed(np.quantile(sizes, [_FINE_SHARE]) / 10 if self.uneven else sizes))

    def meets(self, x: Array, unsettled: float, r: float) -> bool:
        return self._meets(x, max(self.residual(x, r), unsettled), r, self._magnitudes(x))

    def _meets(self, x: Array, merit: float, r: float, sizes: Array, generously: bool = False) -> bool:
        """The residual rule: every member's move is small beside the numbers that it involves."""
        self.uneven, tol = False, self._tol(highest(sizes), generously)
        if merit > self._allowed(sizes, generously):
            return False
        sizes = self._instance.space.flatten(sizes)
        if self.residual(x, r) > (harmless := tol * sizes.min()):
            self.uneven = self._instance.most(lambda family: family.relative_move(x, sizes, harmless, Call(r))) > tol
        return not self.uneven

    def answer(self, state: State, x: Array) -> Array:
        """x within the bounds of every set, exactly, so that a probability is never −4e-16."""
        if not _is_same(self._clipped[0], x):
            self._clipped = x, self._instance.within_bounds(x) if state.stage == Stage.PLAIN else x
        return x if _is_same(self._clipped[1], x) else self._clipped[1]

    def residual(self, x: Array, r: float) -> float:
        """From a sweep of every member at x, unless one has just been made."""
        if not _is_same(self._known[0], x):
            self._known = x, self._instance.residual(x, r)
        return self._known[1]

    def before_sweep(self, state: State, r: float) -> str | None:
        stop, tol = self._settings.stop, self._settings.tol
        if stop == "step" and state.calm >= self._period:
            return "converged"
        if stop == "error" and (self._instance.error(state.x) or 0.0) <= tol:
            return "converged"
        if state.still > _STILL_ROUNDS * (self._period + 1):
            return "stalled"
        size, waited = self._root * max(self._x0_size, state.size), (state.n - state.gain_n) / self._period
        floor = max(_ROUNDING_FLOOR, _INEXACT * self._instance.traits.precision)
        at_floor = state.best_merit <= floor * size and waited > _WAIT_AT_FLOOR + len(state.x)
        in_noise = state.best_merit <= _NOISE_FLOOR * size and waited > max(_WAIT_IN_NOISE, state.gain_n)
        traits = self._instance.traits
        noise = traits.noise + (traits.precision - EPS) * size * self._extra_cuts
        inexact = state.best_merit <= _INEXACT * noise and waited > _WAIT_IF_INEXACT
        idle = self._extra_cuts and state.best_merit <= _MARGIN_FLOOR * size and waited % _WAIT_AT_FLOOR == 0 < waited
        over = at_floor or in_noise or inexact or (idle and self.after_stall(state, r)[0] == "converged")
        return "stalled" if over else None

    def after_sweep(self, state: State, step: Step, r: float) -> str | None:
        x, residual = state.x, step.residual
        state.size = largest(x)
        sizes = self._magnitudes(x)
        allowed, self.uneven = self._allowed(sizes), False
        if step.swept:
            self._known = x, residual
        elif residual <= allowed and state.n % self._period == 0:
            residual = self.residual(x, r)
        elif self._period > 1:
            residual = math.inf  # one member's move says nothing of the others
        merit = max(residual, state.unsettled, step.reach)
        if merit < state.best_merit:
            state.best_x, state.best_merit, state.best_residual = x, merit, residual
        if merit < _GAIN * state.gain_merit:
            state.gain_merit, state.gain_n = merit, state.n
        elif step.blunted:
            state.gain_n += 1  # waiting for ε_n to shrink is not a stall
        # A power of S_j may fix a point that S_j itself moves.
        misleading = self._period == 1 and step.residual <= allowed and residual > _HIDDEN_MOVE * step.residual
        self._telling = merit <= allowed or not (step.blunted or misleading)
        is_met = self._settings.stop == "residual" and merit <= allowed and self._meets(x, merit, r, sizes)
        if is_met and ((answer := self.answer(state, x)) is x or self.meets(answer, state.unsettled, r)):
            return "converged"
        return "max-iter" if state.n >= self._settings.max_iter else None

    def after_projection(self, state: State, before: Array, moved: float) -> None:
        tol, telling = self._settings.tol, self._telling
        state.calm = state.calm + 1 if telling and moved <= tol and state.unsettled <= tol else 0
        still = telling and moved <= EPS * self._root * state.size
        if still and self.uneven:
            still = bool((np.abs(state.x - before) <= EPS * self._magnitudes(before)).all())
        state.still = state.still + 1 if still else 0

    def after_stall(self, state: State, r: float) -> tuple[str, Array]:
        """The best point. It has converged if it meets the residual rule in the units of x0, however large they are.

        Where x0 is 0, and x is 0 but for rounding, nothing else gives a unit.
        """
        if state.is_seeking() and state.least_violating is not None:
            return "stalled", state.least_violating
        x = min((state.x, state.best_x), key=lambda x: self.residual(x, r))
        x = self.answer(state, x)
        merit, sizes = max(self.residual(x, r), state.unsettled), np.maximum(np.abs(x), self._given)
        sizes = self._with_unsized(sizes, highest(sizes) if self._x0_size or highest(sizes) > _ROUNDING else 1e-3)
        # Rows that share unknowns pass on the rounding of the largest numbers to the smallest.
        sizes = sizes.clip(min(_ROUNDING / _USUAL_TOL * highest(sizes), _UNSIZED * min(1.0, highest(sizes))))
        passes = self._settings.stop == "residual" and self._meets(x, merit, r, sizes, generously=True)
        return "converged" if passes else "stalled", x
