"""Sets that are made of other sets."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import numpy as np

from ..base import arrays, operators
from ..base.arrays import EPS, Array
from ..base.errors import InputError, located
from ..base.labels import Known
from ..base.operators import Map
from ..base.space import Space
from ..projection.cuts import DOMAIN, Cuts, dense, exactly, row_lengths, slabs, stack
from ..projection.program import Bounds
from ..projection.pull import Pull
from .base import MOST_PULLS, Region
from .curved import Curved
from .forms import ConicForm, Derivative, side_by_side
from .functions import as_set

_DENSE_ENTRIES = 2**16
_MOST_ROW_ENTRIES = 2**23
_SAME_DIRECTION = 1e-12


class Product(Curved):
    """Consecutive pieces of x, of the given sizes, each in its own set."""

    def __init__(self, sets: Sequence[Any], sizes: Sequence[int]) -> None:
        if not isinstance(sets, Sequence) or np.ndim(sizes) != 1 or len(sets) != len(sizes) or not len(sets):
            raise InputError("sets and sizes must be lists of one length, with a set and a size for each piece of x.")
        self._sets = [as_set(f"sets[{k}]", given) for k, given in enumerate(sets)]
        ends = np.cumsum([0, *(arrays.count(f"sizes[{k}]", size, least=1) for k, size in enumerate(sizes))]).tolist()
        self._pieces, self.shape = list(map(slice, ends, ends[1:])), (ends[-1],)

    def has_labels(self) -> bool:
        return any(part.has_labels() for part in self._sets)

    def in_order(self, where: str, known: Known) -> Self:
        """Each piece is matched with its own stretch of the labels."""
        ordered, (order, owner) = copy.copy(self), known.get("x", (None, ""))
        ordered._sets = [  # noqa: SLF001
            part.in_order(
                f"{where}.sets[{k}]", {} if order is None else {"x": (order[piece], f"that piece of {owner}")}
            )
            for k, (part, piece) in enumerate(zip(self._sets, self._pieces, strict=True))
        ]
        return ordered

    def prepare(self) -> None:
        if self._pieces[-1].stop != self.space.dimension:
            raise InputError(f"sizes add up to {self._pieces[-1].stop}, but x has {self.space.dimension} entries.")
        given, self._sets = self._sets, []
        for k, (part, piece) in enumerate(zip(given, self._pieces, strict=True)):
            weights = self.space.weights[piece] if self.space.weighted else None
            with located(f"sets[{k}]."):
                self._sets.append(part.bound_to(_space_for(part, piece.stop - piece.start, weights), self._who(k)))
        self.polyhedral = all(part.polyhedral for part in self._sets)
        self._require_direct()

    def has_functions(self) -> bool:
        return any(part.has_functions() for part in self._sets)

    def _who(self, k: int) -> str:
        return f"{self.who}, piece {k + 1},"

    def _require_direct(self) -> None:
        for k, part in enumerate(self._sets):
            if not part.direct():
                raise InputError(
                    f"sets[{k}] is a {part.title()}, which has no direct projection here. Make it a member of its own."
                )

    def examine(self, near: Array) -> None:
        for part, piece in zip(self._sets, self._pieces, strict=True):
            part.examine(near[piece])
        self.noise = math.hypot(*(part.noise for part in self._sets))
        self._require_direct()

    @cached_property
    def bounds(self) -> Bounds | None:
        if not self.polyhedral or all(part.bounds is None for part in self._sets):
            return None
        bounds = Bounds(np.full(self.space.dimension, -np.inf), np.full(self.space.dimension, np.inf))
        for part, piece in zip(self._sets, self._pieces, strict=True):
            if part.bounds is not None:
                bounds.lower[piece], bounds.upper[piece] = part.bounds
        return bounds

    @cached_property
    def rows(self) -> Cuts | None:
        from scipy.sparse import csr_array

        batches, d = [], self.space.dimension
        for part, piece in zip(self._sets, self._pieces, strict=True):
            if self.polyhedral and part.rows is not None:
                A = csr_array(part.rows.normals)
                batches.append(
                    Cuts(csr_array((A.data, A.indices + piece.start, A.indptr), (A.shape[0], d)), part.rows.facts)
                )
        if not batches:
            return None
        normals, facts = stack(batches, sparse=True)
        return Cuts(dense(normals) if len(facts) * d <= _DENSE_ENTRIES else normals, facts)

    def project_one(self, x: Array) -> Array:
        return np.concatenate([s.project_one(x[piece]) for s, piece in zip(self._sets, self._pieces, strict=True)])

    def has_sparse_derivative(self) -> bool:
        return all(part.has_sparse_derivative() for part in self._sets)

    def derivative(self, u: Array, miss: Array) -> Derivative | None:
        from scipy.sparse import block_diag, csr_array

        found = [
            part.derivative(u[piece], miss[piece]) if miss[piece].any() else Derivative()
            for part, piece in zip(self._sets, self._pieces, strict=True)
        ]
        if None in found:
            return None
        parts = [(one, piece, piece.stop - piece.start) for one, piece in zip(found, self._pieces, strict=True) if one]
        if any(one.product for one, *_ in parts):
            return Derivative(
                product=lambda V: np.concatenate([one.times(V[..., piece]) for one, piece, _ in parts], -1)
            )
        rows = [csr_array((0, size) if one.rows is None else one.rows) for one, _, size in parts]
        diagonal = np.concatenate([np.broadcast_to(one.diagonal, size) for one, _, size in parts])
        return Derivative(diagonal, block_diag(rows, format="csr"))

    def is_conic(self) -> bool:
        return all(part.is_conic() for part in self._sets)

    def conic_form(self) -> ConicForm:
        return side_by_side([part.conic_form() for part in self._sets])

    def conic_width(self) -> int:
        return round(sum(part.conic_width() ** 3 for part in self._sets) ** (1 / 3))

    def tidy(self, x: Array) -> Array:
        return np.concatenate([s.tidy(x[piece]) for s, piece in zip(self._sets, self._pieces, strict=True)])


def _space_for(part: Region, size: int, weights: Array | None = None) -> Space:
    return Space(size, weights, part.shape if part.shape and math.prod(part.shape) == size else None)


class Preimage(Curved):
    """The x with A x in the set. A is dense, sparse or a LinearOperator."""

    axes = {"A": ("member", "x"), "set": ("member",)}

    map: Map
    entries = 0  # that A stores, if the set is a polyhedron whose rows can be formed

    def __init__(self, A: Any, set: Any) -> None:
        self._A, self.inner = A if arrays.is_operator(A) else arrays.matrix("A", A), as_set("set", set)
        self.shape = tuple(self._A.shape[1:])
        if self.inner.polyhedral and not arrays.is_operator(A) and self._A.size <= _MOST_ROW_ENTRIES:
            self.entries, self.sparse = self._A.size, arrays.is_sparse(A)

    def has_functions(self) -> bool:
        return self.inner.has_functions()

    def direct(self) -> bool:
        return False

    def prepare(self) -> None:
        rows, columns = self._A.shape
        if columns != self.space.dimension:
            raise InputError(f"A has {columns} columns, but x has {self.space.dimension} entries.")
        space = _space_for(self.inner, rows)
        if rows == columns and len(space.shape) == 1:  # a blur, say, gives a picture of the same shape
            space = Space(rows, None, self.space.shape)
        with located("set."):
            self._compose(operators.as_map("A", self._A), self.inner.bound_to(space, self.who))

    def _compose(self, A: Map, inner: Region, norm: float | None = None) -> None:
        """Keep A as it acts on flattened points, and the square of its norm."""
        if isinstance(inner, Preimage):
            A, inner = inner.map.after(A), inner.inner
        if self.space.weighted:
            A = A.after(operators.diagonal(1 / self.space.roots, self.space.dimension))
        self.map, self.inner, self._norm = A, inner, norm

    @cached_property
    def as_rows(self) -> Cuts:
        """Only if it has `entries`."""
        from scipy.sparse import csr_array

        A, inner, parts = arrays.rows("A", self._A, range(self._A.shape[0])), self.inner, []
        if inner.bounds is not None:
            parts.append(slabs(self.space, A, *inner.bounds, DOMAIN, pinned=True))
        if inner.rows is not None:
            G, facts = csr_array(inner.rows.normals), inner.rows.facts
            rows, rounding = csr_array(G @ A), 8 * EPS * csr_array(abs(G) @ abs(A))
            rows = csr_array(rows.multiply(abs(rows) > rounding))  # what has cancelled must not become a direction
            blur = row_lengths(rounding) / row_lengths(rows).clip(1e-150) * (np.diff(rows.indptr) > 0)
            parts.append(slabs(self.space, rows, facts["lower"], facts["upper"], DOMAIN, pinned=True, blur=blur))
        cuts = stack(parts, self.sparse)
        return cuts.take(np.flatnonzero(np.isfinite(cuts.facts["lower"]) | np.isfinite(cuts.facts["upper"])))

    @cached_property
    def _square(self) -> float:
        return (self._norm or self.map.norm() or 1.0) ** 2

    def examine(self, near: Array) -> None:
        self.inner.examine(self.map.times(self.space.flatten(near)))
        self.noise = self.inner.noise and self.inner.noise / math.sqrt(self._square)

    def pull(self, u: Array, dual: Array | None, step: float) -> Pull:
        """The dual is that of A / ‖A‖, so that its changes are lengths in the space of x."""
        norm, image = math.sqrt(self._square), self.map.times(u)
        if dual is not None:
            image += dual * (norm / step)
        _, away, limit, error, *_ = self.inner.pull(image, None, 1.0)
        factor = step / self._square
        vector = self.map.transposed(away)
        vector *= factor
        away *= step / norm
        return Pull(away, vector, factor * limit, step * error / norm)

    def half_spaces(self, u: Array, claimed: Cuts, dual: Array | None, distance: float, count: int) -> Cuts:
        """The cut that was made from the dual is asked for again. A pull alone does not say where to ask."""
        y = np.zeros(self.map.rows) if dual is None else self.multiplier(dual)
        length = float(np.linalg.norm(vector := self.map.transposed(y)))
        is_its = claimed.normals @ vector > (1 - _SAME_DIRECTION) * length
        if not (length and is_its.any()):
            return claimed
        norm = math.sqrt(self._square)
        y = y * (norm * claimed.facts["multiplier"][is_its].sum() / length)
        size = float(np.linalg.norm(y))
        step = size / max(float(np.linalg.norm(self.map.times(u))) / norm, min(count, MOST_PULLS) * size)
        fresh = exactly(Preimage.pull(self, u, y, step), claimed.facts["member"][0])
        return stack([claimed.take((~is_its).nonzero()[0]), fresh], sparse=False)

    def unit_map(self) -> tuple[Map, float]:
        """A / ‖A‖, and that norm."""
        return self.map.scaled(1 / math.sqrt(self._square)), math.sqrt(self._square)

    def multiplier(self, dual: Array) -> Array:
        """The y whose pull is Aᵀy / ‖A‖."""
        return dual

    def magnification(self, x: Array) -> float:
        """By how much an ill-conditioned A magnifies the rounding of the move from x."""
        away = self.inner.pull(self.map.times(self.space.flatten(x)), None, 1.0).vector
        slope = float(np.linalg.norm(self.map.transposed(away)))
        return self._square * float(away @ away) / slope**2 if slope else 1.0

    def pull_from(self, dual: Array | None) -> Pull:
        """Where settling starts."""
        dual = np.zeros(self.map.rows) if dual is None else dual
        return Pull(dual, self.map.transposed(dual) / math.sqrt(self._square))

    def move(self, x: Array) -> Array | None:
        """From x to the half-space that separates it from the set; None if that shows the set to be empty."""
        _, away, _, error, *_ = self.inner.pull(self.map.times(self.space.flatten(x)), None, 1.0)
        square = float(away @ away)
        if not square:
            return np.zeros_like(x)
        slope = self.map.transposed(away)
        steepness = float(slope @ slope)
        if not steepness:
            return None if square > (1e6 * error) ** 2 else np.zeros_like(x)
        return self.space.unflatten(slope * (square / steepness))


class Unweighted(Preimage):
    """A set whose projection ignores the weights is the preimage of itself under the change of coordinates."""

    def __init__(self, given: Region) -> None:
        self.inner = given

    def title(self) -> str:
        return self.inner.title()

    def prepare(self) -> None:
        d, roots = self.space.dimension, self.space.roots
        inner = self.inner.bound_to(Space(d, None, self.space.shape), self.who)
        self._compose(operators.diagonal(1.0, d), inner, 1 / roots.min())
