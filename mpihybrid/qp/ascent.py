"""Hildreth's method: the back end for sparse rows whose factorization would fill in."""

import numpy as np

from ..arrays import Array
from .ordering import band
from .program import Candidate, Program

_FIRST_PASSES = 800
_CACHED_ENTRIES = 300_000  # with more, a pass waits on memory, and renumbering halves its time
_PASSES_TO_RENUMBER = 60  # about what that costs
_MOST_WORK = 4e10  # matrix entries visited; a few minutes
_PATIENT_PASSES = 200_000


def by_ascent(program: Program, goal: float, patient: bool = False) -> Candidate:
    """Ascend from the warm multipliers until the KKT error is below `goal`, or plainly will not get there.

    Rows that conflict bring it to a plateau, and so for a while do rows that are nearly dependent.
    Only if `patient` does it wait for a plateau to end.
    """
    dual = _Dual(program)
    if dual.A.nnz > _CACHED_ENTRIES and dual.ascend(_PASSES_TO_RENUMBER, goal) > goal:
        dual.renumber()
    passes, move_goal, previous = _FIRST_PASSES, goal, np.inf
    passes_left = max(_MOST_WORK / max(1, dual.A.nnz), _PATIENT_PASSES * patient)
    while passes_left > 0:
        move = dual.move if dual.move <= move_goal else dual.ascend(passes, move_goal)
        passes_left -= passes
        if move <= move_goal:
            found = dual.candidate()
            if move == 0 or program.error(found) <= goal:
                return found
            move_goal = move / 2
        elif move > 0.9 * previous and passes >= 4 * _FIRST_PASSES and not patient:
            break
        else:
            passes, previous = 2 * passes, move
    return dual.candidate()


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
        from ..kernels.hildreth import ascend

        pattern = self.A.indptr.astype(np.uint32), self.A.indices.astype(np.uint32), self.A.data
        self.move = ascend(*pattern, *self._vectors, self._u, passes, goal)
        return self.move

    def renumber(self) -> None:
        """Put rows and unknowns that meet close together."""
        self._rows, self._columns, _ = band(self.A)
        self.A, self._u = self.A[self._rows][:, self._columns], self._u[self._columns]
        self._vectors = [vector[self._rows] for vector in self._vectors]

    def candidate(self) -> Candidate:
        found = Candidate(np.empty(len(self._columns)), np.empty(len(self._rows)))
        found.u[self._columns], found.multipliers[self._rows] = self._u, self._vectors[-1]
        return found
