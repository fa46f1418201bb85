"""Decides when a run is over. Every rank reaches the same decision from the same numbers."""

import math
from dataclasses import dataclass

from .arrays import EPS, Array, largest
from .instance import Instance
from .methods.step import Step
from .settings import Settings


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
        self._x0_size = largest(instance.x0)
        self._known: tuple[Array | None, float] = (None, math.nan)
        self._satisfied = False

    def allowed(self, x: Array) -> float:
        return self._settings.tol * max(1.0, largest(x))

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
        if state.still > 2 * self._period + 2:
            return "stalled"
        # x may jitter for ever in rounding noise. The nearer the residual is to that noise, the shorter the wait.
        size, waited = max(self._x0_size, state.size), (state.n - state.gain_n) / self._period
        at_floor = state.best_merit <= 1e-12 * size and waited > 10 + len(state.x)
        return "stalled" if at_floor or (state.best_merit <= 1e-7 * size and waited > max(200, state.gain_n)) else None

    def after_sweep(self, state: State, step: Step, r: float) -> str | None:
        x, residual = state.x, step.residual
        state.size = largest(x)
        allowed = self._settings.tol * max(1.0, state.size)
        if step.swept:
            self._known = x, residual
        elif residual <= allowed and state.n % self._period == 0:
            residual = self.residual(x, r)
        elif self._period > 1:
            residual = math.inf  # one member's move says nothing of the others
        merit = max(residual, state.unsettled, step.reach)
        if merit < state.best_merit:
            state.best_x, state.best_merit = x, merit
        if merit < 0.8 * state.gain_merit:
            state.gain_merit, state.gain_n = merit, state.n
        elif step.blunted:
            state.gain_n += 1  # waiting for ε_n to shrink is not a stall
        self._satisfied = merit <= allowed
        if self._settings.stop == "residual" and self._satisfied:
            return "converged"
        return "max-iter" if state.n >= self._settings.max_iter else None

    def after_projection(self, state: State, step: Step, moved: float) -> None:
        tol, telling = self._settings.tol, self._satisfied or not step.blunted
        state.calm = state.calm + 1 if telling and moved <= tol and state.unsettled <= tol else 0
        state.still = state.still + 1 if telling and moved <= EPS * state.size else 0

    def passes(self, state: State, r: float) -> bool:
        """Whether the best point of a stalled run meets the residual rule, though its look-ahead could not finish."""
        allowed = self.allowed(state.best_x)
        return self._settings.stop == "residual" and max(self.residual(state.best_x, r), state.unsettled) <= allowed
