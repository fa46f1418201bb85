"""Equilibrium problems given by a user's functions."""

import numpy as np

from ...base import arrays
from ...base.arrays import Array, Indices
from ...base.errors import InputError, RunError
from ...projection.cuts import Cuts
from ..inner import look_ahead, monotone
from .base import Call, Traits, copies
from .calls import Function, UserFamily
from .ranking import Ranking
from .roles import EquilibriumFamily

_LOOK_AHEAD_FACTORS = (1e2, 1e4, 1e6, 1e8)


class Equilibria(UserFamily, EquilibriumFamily):
    """`size` problems: find x in C with f_i(x, y) + ⟨A_i x, y − x⟩ ≥ 0 for all y in C.

    operator(X, idx) gives A_i, which is `cocoercivity`-inverse strongly monotone; left out, A_i = 0.
    resolvent(X, idx, r) gives T_r^{f_i}, the domain included. In its place, gradient(X, idx) may give
    ∇_y f_i(x, y) at y = x. With neither, f_i = 0. `tile` is the most members in one call.
    """

    def __init__(
        self,
        size: int,
        operator: Function | None = None,
        cocoercivity: float | None = None,
        resolvent: Function | None = None,
        gradient: Function | None = None,
        *,
        tile: int | None = None,
    ) -> None:
        super().__init__(size, tile, operator=operator, resolvent=resolvent, gradient=gradient)
        if resolvent is not None and gradient is not None:
            raise InputError("resolvent and gradient both describe f_i. Give only one of them.")
        if operator is not None and cocoercivity is None:
            raise InputError(
                "cocoercivity is missing. Give the α with ⟨Ax − Ay, x − y⟩ ≥ α‖Ax − Ay‖², "
                "or pass an operator that is merely monotone as gradient."
            )
        if operator is not None:
            alpha = arrays.number("cocoercivity", cocoercivity)
            if alpha <= 0:
                raise InputError(f"cocoercivity is {alpha:g}, but it must be positive. Pass the operator as gradient.")
            self.traits = Traits(cocoercivity=alpha, has_operator=True, natural_r=alpha)

    def operator(self, X: Array, members: Indices) -> Array | None:
        return self.call("operator", X, members) if "operator" in self.functions else None

    def resolvent(self, X: Array, members: Indices, r: float) -> Array:
        if "resolvent" in self.functions:
            return self.call("resolvent", X, members, r)
        if "gradient" not in self.functions:
            return self.region.project(X)

        def gradient(Z: Array, rows: Indices) -> Array:
            return self.call("gradient", Z, members[rows])

        found = monotone.resolvents(self.space, gradient, self.region.project, X, np.full(len(X), r), X, rounds=200)
        allowed = np.maximum(1e4 * found.rounding, 1e-9 * self.space.norms(X - found.points))
        if (found.misfits > allowed).any():
            worst = int(np.argmax(found.misfits - allowed))
            raise RunError(
                f"{self.label}: the resolvent of {self.name(int(members[worst]))} could not be worked out from its "
                f"gradient; the error stays at {found.misfits[worst]:.1e}. The gradient must be monotone and "
                "continuous: test it with `mpihybrid check`. If it is, try a smaller r."
            )
        return found.points

    def deep_cuts(self, x: Array, ranking: Ranking, call: Call) -> Cuts:
        if "gradient" not in self.functions:
            return super().deep_cuts(x, ranking, call)
        return self._joint_cuts(x, ranking, call, (1.0,))

    def look_ahead(self, x: Array, ranking: Ranking, worst: Indices, call: Call) -> list[Cuts]:
        if "gradient" not in self.functions:
            return super().look_ahead(x, ranking, worst, call)
        return [self._joint_cuts(x, ranking.take(worst), call, _LOOK_AHEAD_FACTORS)] if len(worst) else []

    def _joint_cuts(self, x: Array, ranking: Ranking, call: Call, factors: tuple[float, ...]) -> Cuts:
        """Cut at the resolvents of f_i and A_i together, for r times each factor, and keep the deepest."""
        members = ranking.members

        def both(Z: Array, rows: Indices) -> Array:
            gradient, forward = self.call("gradient", Z, members[rows]), self.operator(Z, members[rows])
            return gradient if forward is None else gradient + forward

        attempts, X, start = [], copies(x, len(members)), self.outcomes(x, ranking, call)[0]
        for factor in factors:
            r = np.full(len(members), call.r * factor)
            found = monotone.resolvents(self.space, both, self.region.project, X, r, start, rounds=3)
            attempts.append(look_ahead.resolvent_cuts(self.space, x, found, r, members + self.first, call.residual))
            start = found.points
        return look_ahead.deepest(self.space, x, attempts)
