"""The generalized projection onto a polyhedron: its point v with the least φ(v, x0).

Each Newton step is an ordinary projection in rescaled coordinates. The step is taken in v where p is above 2, and in
J v where it is below, since each is smooth where the other is not.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, is_sparse, largest
from ...base.errors import Stalled
from ...base.pacing import noted, pulse
from ...projection.cuts import Cuts, row_lengths
from ...projection.pool import Pool
from ...projection.program import EXACT, Bounds, Candidate, Program
from ...sets.base import Region
from .space import duality, norms

_STEPS, _HALVINGS, _IDLE_STEPS = 200, 40, 4
_USABLE = 1e-7  # of the scale
_FLATTEST = 1e-9, 1e-2  # the curvature is raised to a share of its largest that falls with the error, within these
_LOOSE = 1e-3  # of the newest cuts' depth


class GeneralizedDomain(Region):
    polyhedral = False  # as far as the Hilbert solvers are concerned

    def __init__(self, polyhedron: Region) -> None:
        self._polyhedron, self.space = polyhedron, polyhedron.space

    @cached_property
    def bounds(self) -> Bounds | None:
        return self._polyhedron.bounds

    @cached_property
    def rows(self) -> Cuts | None:
        return self._polyhedron.rows

    def tidy(self, x: Array) -> Array:
        return self._polyhedron.tidy(x)

    def project_one(self, x: Array) -> Array:
        u, rows = self.space.flatten(x), self.rows
        depth = max(0.0 if rows is None else rows.deepest(u), self.space.norm(self.tidy(x) - x))
        if not depth:
            return x
        pool = Pool(len(x), self.bounds, sparse=rows is not None and is_sparse(rows.normals))
        if rows is not None:
            pool.add(rows)
        return self.tidy(self.space.unflatten(self.nearest(pool, u, max(largest(u), depth), depth, False)))

    def nearest(self, pool: Pool, target: Array, scale: float, depth: float, loose: bool) -> Array:
        facts = pool.cuts.facts
        warm = np.r_[facts["multiplier"], pool.bound_multipliers]
        program = Program(target, pool.cuts.normals, facts["lower"], facts["upper"], pool.bounds, scale, warm)
        goal = max(EXACT * scale / 10, _LOOSE * depth * (loose and not facts["pinned"].all()))
        best, error = _Newton(pool, program, self.space.p).solve(goal)
        if error > max(goal, _USABLE * max(scale, largest(best.u))):
            raise Stalled
        facts["multiplier"], pool.bound_multipliers = np.split(best.multipliers, [len(facts)])
        pool.error = error
        pool.note_use()
        return best.u


class _Model(NamedTuple):
    pool: Pool
    roots: Array  # of dv / d(J v)
    lengths: Array  # of the rescaled rows


class _Newton:
    def __init__(self, pool: Pool, program: Program, p: float) -> None:
        self._pool, self._program, self._p, self._slope = pool, program, p, duality(program.target, p)

    def _point(self, multipliers: Array) -> Array:
        return duality(self._slope - self._program.pull(multipliers), self._p / (self._p - 1))

    def _error(self, found: Candidate) -> float:
        """The KKT conditions: J x0 − J v must be what the multipliers pull."""
        target = found.u + self._slope - duality(found.u, self._p) if self._p > 2 else None
        target = found.u + self._program.pull(found.multipliers) if target is None else target
        return self._program._replace(target=target).error(found)

    def _loss(self, found: Candidate) -> float:
        """The primal objective above 2, and minus the dual one below."""
        half_square, multipliers = norms(found.u, self._p) ** 2 / 2, found.multipliers
        if self._p > 2:
            return half_square - found.u @ self._slope
        active, (lower, upper) = multipliers.nonzero()[0], self._program.limits()
        return half_square + multipliers[active] @ np.where(multipliers[active] > 0, upper[active], lower[active])

    def solve(self, goal: float) -> tuple[Candidate, float]:
        program, p = self._program, self._p
        with noted("generalized projection", program.target, program.upper, program.warm, goal) as note:
            start = self._point(program.warm), program.warm
            first, least, error, idle, *kept = note.value or (0, np.inf, program.scale, 0, *start, *start)
            now, best = Candidate(*kept[:2]), Candidate(*kept[2:])
            for step in range(first, _STEPS):
                note.keep(step, least, error, idle, *now, *best)
                pulse()
                wanted, loss = self._model_minimum(now, error / program.scale), self._loss(now)
                for length in 0.5 ** np.arange(_HALVINGS):
                    u, multipliers = (old + length * (new - old) for old, new in zip(now, wanted, strict=True))
                    trial = (
                        Candidate(u, wanted.multipliers) if p > 2 else Candidate(self._point(multipliers), multipliers)
                    )
                    # Above 2 the first point is not yet feasible, so its loss means nothing.
                    if (p > 2 and not step) or self._loss(trial) <= loss + 1e-13 * (abs(loss) + program.scale**2):
                        break
                now, error = trial, self._error(trial)
                idle = idle + 1 if least / 1.2 < error <= _USABLE * program.scale else 0
                best, least = (now, error) if error < least else (best, least)
                if least <= goal or idle >= _IDLE_STEPS:
                    break
        return best, least

    def _model_minimum(self, now: Candidate, error: float) -> Candidate:
        """The Hessian of ‖v‖²/2 is diagonal but for one term, which a scalar equation takes care of."""
        p, v, size = self._p, now.u, float(norms(now.u, self._p))
        slope = duality(v, p) if p > 2 else self._slope - self._program.pull(now.multipliers)
        flatness = (np.abs(v) / size) ** abs(2 - p) if size else np.ones(len(v))
        flatness = flatness.clip(np.clip(error, *_FLATTEST) * flatness.max())
        ease = (flatness if p < 2 else 1 / flatness) / (p - 1)
        model = self._rescaled(np.sqrt(ease), now.multipliers)

        def minimum(shift: float) -> tuple[Candidate, float]:
            found = self._project(model, v + ease * (self._slope - (1 + shift) * slope))
            return found, (2 - p) * float(slope @ (found.u - v)) / (size**2 or 1.0) - shift

        found, misfit = minimum(0.0)
        shifts, misfits = [0.0], [misfit]
        while len(shifts) < 6 and abs(misfits[-1]) > max(1e-3 * min(1.0, abs(misfit)) * abs(misfit), 1e-15):
            if len(shifts) == 1:
                shifts.append(misfit * min(1.0, p - 1))
            elif misfits[-1] != misfits[-2]:
                shifts.append(shifts[-1] - misfits[-1] * (shifts[-1] - shifts[-2]) / (misfits[-1] - misfits[-2]))
            else:
                break
            found, left = minimum(shifts[-1])
            misfits.append(left)
        return found

    def _rescaled(self, roots: Array, multipliers: Array) -> _Model:
        pool, (A, facts) = self._pool, self._pool.cuts
        B: Any = A.multiply(roots).tocsr() if is_sparse(A) else A * roots
        lengths, own = row_lengths(B).clip(1e-300), facts.copy()
        own["lower"], own["upper"] = facts["lower"] / lengths, facts["upper"] / lengths
        own["multiplier"] = multipliers[: len(facts)] * lengths
        bounds = None if pool.bounds is None else Bounds(*(limit / roots for limit in pool.bounds))
        inner = Pool(pool.dimension, bounds, pool.sparse)
        inner.replace(Cuts(B.multiply(1 / lengths[:, None]).tocsr() if is_sparse(B) else B / lengths[:, None], own))
        inner.clock, inner.tolerance = pool.clock, 1e-10
        inner.bound_multipliers = multipliers[len(facts) :] * roots[: len(multipliers) - len(facts)]
        return _Model(inner, roots, lengths)

    def _project(self, model: _Model, target: Array) -> Candidate:
        pool, roots, lengths = model
        scale = max(largest(target / roots), self._program.scale / roots.max())
        u, bound = pool.project(target / roots, scale, scale) * roots, pool.bound_multipliers
        return Candidate(u, np.r_[pool.cuts.facts["multiplier"] / lengths, bound / roots[: len(bound)]])
