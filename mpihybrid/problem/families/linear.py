"""Linear inequalities and equalities, dense or sparse."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...base import arrays
from ...base.arrays import Array, Indices, Matrix
from ...base.errors import Infeasible, InputError
from ...projection.cuts import Cuts, dense, row_lengths, slabs
from ...projection.pool import most_sparse_rows
from .abilities import Able
from .base import Call, Traits
from .ranking import Ranking
from .roles import HalfSpaceFamily

_TILE_ENTRIES = 2**16
_STANDING_DENSE_ENTRIES, _STANDING_SPARSE_ENTRIES = 2**18, 2**23


class RowFamily(Able):
    """A family with one row of a matrix a member, swept by matrix-vector products."""

    _rows: Matrix

    def tile_count(self, dimension: int) -> int:
        return min(self.size, max(4, self.size * (16 if self.sparse else dimension) // _TILE_ENTRIES))

    def batch_size(self) -> int:
        return 2**14

    def local(self, batch: range) -> slice:
        return slice(batch.start - self.block.start, batch.stop - self.block.start)

    def products(self, batch: range, x: Array) -> Array:
        """Rounded alike on any number of ranks: row by row, or else tile by tile, since BLAS minds a block's shape."""
        if self.sparse:
            return self._rows @ x
        rows = self._rows[self.local(batch)]
        if len(x) >= 48 or self.size <= 16 * self.tiles:  # here row by row is also quicker
            return np.vecdot(rows, x)
        products, start = np.empty(len(batch)), batch.start
        while start < batch.stop:
            stop = self.tile_start(self.tile_of(start) + 1)
            part = slice(start - batch.start, stop - batch.start)
            rows[part].dot(x, products[part])
            start = stop
        return products


class Linear(RowFamily, HalfSpaceFamily):
    """The projections onto the rows of lower ≤ A x ≤ upper. A is dense or sparse; a bound left out is infinite."""

    row_names: Sequence[str] = ()
    stands = True  # its rows may be handed over before they are violated

    def __init__(self, A: Any, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        self._A = arrays.matrix("A", A)
        self.size, self.dimension = self._A.shape
        self.sparse = arrays.is_sparse(self._A)
        if lower is None and upper is None:
            raise InputError("upper and lower are both missing, so the rows constrain nothing. Give at least one.")
        self._limits = -np.inf if lower is None else lower, np.inf if upper is None else upper

    def batch_size(self) -> int:
        return self.size if self.sparse else super().batch_size()  # slicing sparse rows would copy them

    def load(self) -> None:
        self._rows = arrays.rows("A", self._A, self.block)
        self._lower, self._upper = (
            arrays.vector_block(name, limit, self.size, self.block, of=f"A has {self.size} rows", infinite=True)
            for name, limit in zip(("lower", "upper"), self._limits, strict=True)
        )

    def prepare(self) -> Traits:
        self._lengths = np.empty(len(self.block))
        for batch in self.batches:
            rows = self._rows if self.sparse else self._rows[self.local(batch)]
            self._lengths[self.local(batch)] = row_lengths(self.space.flatten_rows(rows))
        lower, upper, blank = self._lower, self._upper, self._lengths == 0
        empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf) | (blank & ((lower > 0) | (upper < 0)))
        self._empty = (np.flatnonzero(empty)[:1] + self.block.start + self.first).tolist()
        self._lengths[blank] = 1
        return self.traits

    def name(self, member: int) -> str:
        return super().name(member) + (f" (row {self.row_names[member]})" if len(self.row_names) else "")

    def _excess(self, values: Array, rows: Indices | slice) -> Array:
        """Signed distances to the rows' slabs."""
        return (values - np.minimum(np.maximum(values, self._lower[rows]), self._upper[rows])) / self._lengths[rows]

    def distances(self, point: Array, anchor: Array, batch: range, call: Call) -> tuple[Array, None]:
        if self._empty:
            raise Infeasible(self._empty)
        rows = self.local(batch)
        excess = self._excess(self.products(batch, point), rows)
        if anchor is point:
            return np.abs(excess), None
        offset = point - anchor
        along = self.products(batch, offset) / self._lengths[rows]
        return np.sqrt(np.maximum(self.space.norm(offset) ** 2 + excess * (excess - along - along), 0)), None

    def moves(self, X: Array, members: Indices) -> Array:
        rows = self.local_members(members)
        A = dense(self._rows[rows])
        moves = (self._excess(np.vecdot(A, X), rows) / self._lengths[rows])[:, None] * A
        return moves / self.space.weights if self.space.weighted else moves

    def shortlist(self) -> int:
        return max(64, 2 * self.space.dimension) if self.sparse else super().shortlist()

    def _cuts(self, rows: Indices, pinned: bool) -> Cuts:
        members = rows + self.block.start + self.first
        limits = self._lower[rows], self._upper[rows]
        return slabs(self.space, self._rows[rows], *limits, members, whole=True, pinned=pinned)

    def standing_cuts(self) -> Cuts | None:
        """Ill-conditioned rows can be met almost everywhere by a wrong point, so it pays to hand all of them over."""
        d = self.space.dimension
        if self.sparse:
            fits = self._A.nnz <= _STANDING_SPARSE_ENTRIES and self.size <= most_sparse_rows(d)
        else:  # rows that are fewer than the unknowns may well all bind
            fits = self.size * d <= _STANDING_DENSE_ENTRIES * (16 if self.size <= d else 1)
        if not (fits and self.stands):
            return None
        return self._cuts(np.flatnonzero(np.isfinite(self._lower) | np.isfinite(self._upper)), pinned=True)

    def deep_cuts(self, x: Array, ranking: Ranking, call: Call) -> Cuts:
        return self._cuts(ranking.members - self.block.start, pinned=False)
