"""The statement of a problem."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from ..base import arrays
from ..base.arrays import Array
from ..base.errors import InputError, located
from ..base.space import Space
from ..sets.base import Region
from .families.base import Family
from .families.roles import EquilibriumFamily, MappingFamily

F = TypeVar("F", bound=Family)


@dataclass(frozen=True)
class Origin:
    """Where a loaded problem came from, so that messages can name it and `resume` can load it again."""

    name: str = ""  # an example's name, or a file's path
    settings: Mapping[str, str] = field(default_factory=dict)
    files: tuple[str, ...] = ()  # every file that was read, the named one first
    notes: tuple[str, ...] = ()  # what the user should know about how they were read
    seconds: float = 0.0  # that reading them took

    def prefix(self) -> str:
        return f"{self.name}: " if self.name else ""


@dataclass(frozen=True)
class AnswerForm:
    """How x is handed back in the shape that the user gave."""

    shape: Callable[[Array], Array]
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None
    corner: str = ""


class Problem:
    """Find the point nearest to x0 that lies in the domain, solves all equilibria and is fixed by all mappings.

    x0 is a vector, or one number for every coordinate. `weights` makes the inner product sum(w * x * y).
    `omega` bounds the norms of the solutions, and is needed with asymptotic mappings.
    `solution` is the answer, if known. It serves only `stop="error"` and reports.
    """

    def __init__(
        self,
        x0: ArrayLike,
        domain: Region | None = None,
        equilibria: Iterable[EquilibriumFamily] | EquilibriumFamily = (),
        mappings: Iterable[MappingFamily] | MappingFamily = (),
        *,
        weights: ArrayLike | None = None,
        omega: float | None = None,
        solution: ArrayLike | None = None,
    ) -> None:
        if not isinstance(domain, Region | None):
            raise InputError(f"domain is {domain!r}, but it must be a Box, Ball, Polyhedron, Simplex or ConvexSet.")
        self.domain = Region() if domain is None else domain
        self.equilibria = _families(equilibria, EquilibriumFamily)
        self.mappings = _families(mappings, MappingFamily)
        d, of = self._dimension(arrays.vector("x0", x0), None if weights is None else arrays.vector("weights", weights))
        self.x0 = arrays.vector("x0", x0, d, of=of).copy()
        self.weights = None if weights is None else arrays.vector("weights", weights, d, of=of).copy()
        if self.weights is not None and (self.weights <= 0).any():
            k = int(np.argmax(self.weights <= 0))
            raise InputError(f"weights holds {self.weights[k]:g} at entry {k + 1}, but every weight must be positive.")
        self.solution = None if solution is None else arrays.vector("solution", solution, d, of=of).copy()
        self.omega = None if omega is None else arrays.number("omega", omega)
        if self.omega is not None and not 0 <= self.omega < math.inf:
            raise InputError(f"omega is {self.omega:g}, but it must be a finite bound on the norms of the solutions.")
        if omega is None and any(family.asymptotic for family in self.mappings):
            raise InputError("omega is missing. With asymptotic mappings, give a bound on the norms of the solutions.")
        with located("domain.", self.domain.files):
            self.region = self.domain.bound_to(Space(d, self.weights))
        self.origin, self.form = Origin(), _shaped_like(x0, d)

    def _dimension(self, x0: Array, weights: Array | None) -> tuple[int, str]:
        """d, and the words that say what fixes it."""
        if not len(x0):
            raise InputError("x0 is empty. Give a number, or one number for each coordinate.")
        claims = [(len(x0), f"x0 has {len(x0)} entries")] if len(x0) > 1 else []
        for families in (self.equilibria, self.mappings):
            for number, family in enumerate(families):
                if family.dimension is not None:
                    claims.append((family.dimension, f"{family.role}[{number}] is for {family.dimension} unknowns"))
        for d, words in claims[1:]:
            if d != claims[0][0]:
                raise InputError(f"{words}, but {claims[0][1]}. Make them agree; a matrix has one column an unknown.")
        if self.domain.dimension is not None:
            claims.append((self.domain.dimension, f"the domain is for {self.domain.dimension} unknowns"))
        if weights is not None:
            claims.append((len(weights), f"weights has {len(weights)} entries"))
        d, words = claims[0] if claims else (1, "there is one unknown")
        arrays.require_memory("x", 16 * d)
        return d, words

    def starting_from(self, x0: Any) -> "Problem":
        """The same problem from another x0, for which the known solution no longer holds."""
        moved, d = copy.copy(self), len(self.x0)
        moved.x0 = arrays.vector("x0", x0, d, of=f"the problem has {d} unknowns").copy()
        if not np.array_equal(moved.x0, self.x0):
            moved.solution = None
        return moved


def _shaped_like(x0: Any, d: int) -> AnswerForm:
    shape = arrays.stored("x0", x0).shape
    return AnswerForm(lambda x: x.reshape(shape if len(shape) > 1 and math.prod(shape) == d else d))


def _families(given: Any, kind: type[F]) -> list[F]:
    families = list(given) if isinstance(given, Iterable) else [] if given is None else [given]
    for number, family in enumerate(families):
        if not isinstance(family, kind):
            remedy = f"Move it to {family.role}." if isinstance(family, Family) else f"Wrap it in {kind.role.title()}."
            raise InputError(f"{kind.role}[{number}] is a {type(family).__name__}, which does not go there. {remedy}")
    return families
