"""Hildreth's method: the back end for sparse rows whose factorization would fill in."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..base.arrays import Array
from .ordering import band
from .program import EXACT, Candidate, Program

_FIRST_PASSES = 800
_CACHED_ENTRIES = 300_000  # with more, a pass waits on memory, and renumbering halves its time
_PASSES_TO_RENUMBER = 60  # about what that costs
_MOST_PASSES = 250_000
_FACTORIZATION_COST = 0.25  # of a whole interior-point solve, in entries visited, over the band's width cubed


def by_ascent(program: Program, goal: float, refute: Callable[[Array], None] = lambda drift: None) -> Candidate:
    """Ascend from the warm multipliers until the KKT error is below `goal`, or factorizing would be quicker.

    Nearly dependent rows hold it on a plateau for a while, and rows that conflict for ever. The multipliers then drift
    along a proof of the conflict, which `refute` may verify and raise.
    """
    dual = _Dual(program)
    if dual.A.nnz > _CACHED_ENTRIES and dual.ascend(_PASSES_TO_RENUMBER, goal) > goal:
        dual.renumber()
    passes, done, move_goal, previous, before = _FIRST_PASSES, 0, goal, np.inf, program.warm
    while done < _MOST_PASSES:
        move = dual.move if dual.move <= move_goal else dual.ascend(passes, move_goal)
        found, done = dual.candidate(), done + passes
        if move <= move_goal:
            if move == 0 or program.error(found) <= goal:
                break
            move_goal = move / 2
            continue
        if move > previous / 2:
            if move <= EXACT * program.scale:
                break
            refute(found.multipliers - before)
            if passes >= 4 * _FIRST_PASSES and move > 0.9 * previous and done * dual.A.nnz > dual.factorization_cost:
                break
        passes, previous, before = 2 * passes, move, found.multipliers
    return found


class _Dual:
    """The program's rows and bounds as one matrix, with their multipliers."""

    def __init__(self, program: Program) -> None:
        from scipy import sparse

        self.A = sparse.csr_array(program.A)
        if program.bounds is not None:
            self.A = sparse.vstack((self.A, sparse.eye_array(self.A.shape[1], format="csr")), format="csr")
        self._vectors = [np.array(vector) for vector in (*program.limits(), program.warm)]
        self._u: Array = program.target - program.pull(program.warm)
        self._rows, self._columns = map(np.arange, self.A.shape)
        self.move = np.inf  # the largest of the last pass

    def ascend(self, passes: int, goal: float) -> float:
        from ..base.kernels.hildreth import ascend

        pattern = self.A.indptr.astype(np.uint32), self.A.indices.astype(np.uint32), self.A.data
        self.move = ascend(*pattern, *self._vectors, self._u, passes, goal)
        return self.move

    @cached_property
    def factorization_cost(self) -> float:
        return _FACTORIZATION_COST * band(self.A).width ** 3

    def renumber(self) -> None:
        """Put rows and unknowns that meet close together."""
        self._rows, self._columns, _ = band(self.A)
        self.A, self._u = self.A[self._rows][:, self._columns], self._u[self._columns]
        self._vectors = [vector[self._rows] for vector in self._vectors]

    def candidate(self) -> Candidate:
        found = Candidate(np.empty(len(self._columns)), np.empty(len(self._rows)))
        found.u[self._columns], found.multipliers[self._rows] = self._u, self._vectors[-1]
        return found
