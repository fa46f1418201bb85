"""Decides when a run is over. Every rank reaches the same decision from the same numbers."""

import math
from dataclasses import dataclass

from ..base.arrays import EPS, Array, largest
from ..methods.step import Step
from ..parallel.instance import Instance
from .settings import Settings

# x may jitter for ever in rounding noise. The nearer the residual is to that noise, the shorter the wait for a gain.
_ROUNDING_FLOOR = 1e-12  # of the size of x: a few thousand roundings
_WAIT_AT_FLOOR = 10  # rounds, beside one for each unknown, since each may need a cut of its own
_NOISE_FLOOR = 1e-7  # where cuts formed by subtraction, which have half the digits, stop helping
_WAIT_IN_NOISE = 200  # rounds at least; a run that took longer to get there waits as long again
_INEXACT, _WAIT_IF_INEXACT = 100, 2  # so near the measured error of a projection, more cuts would only be wrong ones
_GAIN = 0.8  # the merit must fall to this share for jitter not to pass as progress
_HIDDEN_MOVE = 1000  # a true move this many times the one that was seen shows that a power of S_j has hidden it
_STILL_ROUNDS = 2  # in which x does not move at all; one is not enough, since the members may take turns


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


class Judge:
    def __init__(self, instance: Instance, settings: Settings, period: int) -> None:
        self._instance, self._settings, self._period = instance, settings, period
        self._x0_size, self._root = largest(instance.x0), largest(instance.space.roots)
        # Tiny weights shrink every length, which must not make the rule easier to meet.
        self._tol = settings.tol * min(1.0, math.sqrt(instance.space.weights.sum()))
        self._known: tuple[Array | None, float] = (None, math.nan)
        self._telling = True  # whether the length of this iteration's step means anything

    def allowed(self, x: Array) -> float:
        return self._tol * max(1.0, largest(x))

    def residual(self, x: Array, r: float) -> float:
        """From a sweep of every member at x, unless one has just been made."""
        if self._known[0] is not x:
            self._known = x, self._instance.residual(x, r)
        return self._known[1]

    def error(self, x: Array) -> float | None:
        solution = self._instance.problem.solution
        return None if solution is None else self._instance.space.norm(x - solution)

    def before_sweep(self, state: State) -> str | None:
        stop, tol = self._settings.stop, self._settings.tol
        if stop == "step" and state.calm >= self._period:
            return "converged"
        if stop == "error" and (self.error(state.x) or 0.0) <= tol:
            return "converged"
        if state.still > _STILL_ROUNDS * (self._period + 1):
            return "stalled"
        size, waited = self._root * max(self._x0_size, state.size), (state.n - state.gain_n) / self._period
        at_floor = state.best_merit <= _ROUNDING_FLOOR * size and waited > _WAIT_AT_FLOOR + len(state.x)
        in_noise = state.best_merit <= _NOISE_FLOOR * size and waited > max(_WAIT_IN_NOISE, state.gain_n)
        inexact = state.best_merit <= _INEXACT * self._instance.traits.noise and waited > _WAIT_IF_INEXACT
        return "stalled" if at_floor or in_noise or inexact else None

    def after_sweep(self, state: State, step: Step, r: float) -> str | None:
        x, residual = state.x, step.residual
        state.size = largest(x)
        allowed = self._tol * max(1.0, state.size)
        if step.swept:
            self._known = x, residual
        elif residual <= allowed and state.n % self._period == 0:
            residual = self.residual(x, r)
        elif self._period > 1:
            residual = math.inf  # one member's move says nothing of the others
        merit = max(residual, state.unsettled, step.reach)
        if merit < state.best_merit:
            state.best_x, state.best_merit = x, merit
        if merit < _GAIN * state.gain_merit:
            state.gain_merit, state.gain_n = merit, state.n
        elif step.blunted:
            state.gain_n += 1  # waiting for ε_n to shrink is not a stall
        # A power of S_j may fix a point that S_j itself moves.
        misleading = self._period == 1 and step.residual <= allowed and residual > _HIDDEN_MOVE * step.residual
        self._telling = merit <= allowed or not (step.blunted or misleading)
        if self._settings.stop == "residual" and merit <= allowed:
            return "converged"
        return "max-iter" if state.n >= self._settings.max_iter else None

    def after_projection(self, state: State, moved: float) -> None:
        tol, telling = self._settings.tol, self._telling
        state.calm = state.calm + 1 if telling and moved <= tol and state.unsettled <= tol else 0
        state.still = state.still + 1 if telling and moved <= EPS * self._root * state.size else 0

    def after_stall(self, state: State, r: float) -> tuple[str, Array]:
        """The best point. It has converged if it meets the residual rule, though its look-ahead could not finish."""
        x = min((state.x, state.best_x), key=lambda x: self.residual(x, r))
        passes = self._settings.stop == "residual" and max(self.residual(x, r), state.unsettled) <= self.allowed(x)
        return "converged" if passes else "stalled", x
