"""Linear inequalities and equalities, dense or sparse."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...base import arrays
from ...base.arrays import Array, Indices, Matrix
from ...base.errors import Infeasible, InputError
from ...base.pacing import pulse
from ...projection.cuts import Cuts, dense, row_lengths, slabs
from ...projection.pool import most_sparse_rows
from .abilities import Able
from .base import Call, Traits
from .ranking import Ranking, furthest
from .roles import SlabFamily
from .tiles import BATCH_ENTRIES

_TILE_ENTRIES = 2**16
_SPARE_ENTRIES = 2**18
_ROW_BY_ROW = 16  # from so many unknowns on, that costs little more than a matrix product, and it allows screening
_SCREENED, _MOST_SUSPECTS = 2**16, 0.2  # entries that are worth screening; the share of rows that is worth picking out
_SCREENING_SLACK = 1e-12  # well above the rounding of a product
_FEW_ENTRIES = 2**14  # so few sparse rows are made dense sooner than SciPy can pick one out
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
        if len(x) >= _ROW_BY_ROW or self.size <= 16 * self.tiles:
            return np.vecdot(rows, x)
        products, start = np.empty(len(batch)), batch.start
        while start < batch.stop:
            stop = self.tile_start(self.tile_of(start) + 1)
            part = slice(start - batch.start, stop - batch.start)
            rows[part].dot(x, products[part])
            start = stop
        return products


class Linear(RowFamily, SlabFamily):
    """The projections onto the rows of lower ≤ A x ≤ upper. A is dense or sparse; a bound left out is infinite."""

    axes = {"A": ("member", "x"), "lower": ("member",), "upper": ("member",)}

    projects = True
    dimension: int
    _room: Array | None
    row_names: Sequence[str] = ()
    stands = True  # its rows may be handed over before they are violated

    def __init__(self, A: Any, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        self._A = arrays.matrix("A", A)
        self.size, self.dimension = self._A.shape
        self.sparse = arrays.is_sparse(self._A)
        if lower is None and upper is None:
            raise InputError("upper and lower are both missing, so the rows constrain nothing. Give at least one.")
        self._limits = {"lower": -np.inf if lower is None else lower, "upper": np.inf if upper is None else upper}

    def batch_size(self) -> int:
        return self.size if self.sparse else super().batch_size()  # slicing sparse rows would copy them

    def load(self) -> None:
        arrays.require_memory("A", len(self.block) * (4 if self.sparse else self.dimension))
        self._lengths, self._room = np.empty(len(self.block)), None
        self._screens = not self.sparse and self.dimension >= _ROW_BY_ROW and self.size * self.dimension > _SCREENED
        products = np.empty(len(self.block) * self._screens)

        def measure(chunk: Array, rows: slice) -> bool:
            """One pass over the data checks them, and makes the first sweep too if that is at x0."""
            with np.errstate(all="ignore"):
                self._lengths[rows] = self._row_norms(chunk)
                if self._screens:
                    chunk.dot(self.x0, products[rows])
                return math.isfinite(self._lengths[rows].sum())

        self._rows = arrays.rows("A", self._A, self.block, visit=measure)
        self._anchor = self.x0, products
        self._lower, self._upper = (
            arrays.vector_block(name, limit, self.size, self.block, of=f"A has {self.size} rows", infinite=True)
            for name, limit in self._limits.items()
        )

    def prepare(self) -> Traits:
        if self.sparse:
            self._lengths = self._row_norms(self._rows)
        lower, upper, blank = self._lower, self._upper, self._lengths == 0
        empty = (lower > upper) | (lower == np.inf) | (upper == -np.inf) | (blank & ((lower > 0) | (upper < 0)))
        self._empty = (np.flatnonzero(empty)[:1] + self.block.start + self.first).tolist()
        self._lengths[blank] = 1
        return self.traits

    def _row_norms(self, A: Matrix) -> Array:
        return row_lengths(self.space.flatten_rows(A))

    def name_members(self, labels: list[str]) -> None:
        self.row_names = labels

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

    def furthest(self, point: Array, anchor: Array, count: int, call: Call) -> Ranking:
        """A row can be violated only if the point has moved by more than the room that it had at the last full pass.

        The rooms come from a quick product whose rounding depends on the block. Every row that might matter is
        evaluated again by itself, so screening never changes a run.
        """
        if anchor is not point or not self._screens or not self.block or self._empty:
            return super().furthest(point, anchor, count, call)
        origin, products = self._anchor
        if self._room is None:
            below = products - self._lower
            self._room = np.divide(np.minimum(below, self._upper - products, out=below), self._lengths, out=below)
        moved = self.space.norm(point - origin)
        reach = moved
        if not moved and np.count_nonzero(self._room < 0) > count:
            reach = np.partition(self._room, count)[count]
        suspects = (self._room <= reach + _SCREENING_SLACK * (abs(reach) + self.space.norm(point))).nonzero()[0]
        if moved and len(suspects) > _MOST_SUSPECTS * len(self.block):
            pulse()
            self._anchor, self._room = (point.copy(), self._rows @ point), None
            return self.furthest(point, anchor, count, call)
        values = np.empty(len(suspects))
        for start in range(0, len(suspects), step := max(1, BATCH_ENTRIES // len(point))):
            np.vecdot(self._rows.take(suspects[start : start + step], 0), point, out=values[start : start + step])
        distances = np.abs(self._excess(values, suspects))
        if not distances.any():
            return Ranking(np.array([self.block.start]), np.zeros(1))
        chosen = furthest(distances, count)
        return Ranking(suspects[chosen] + self.block.start, distances[chosen])

    def most_judged(self) -> int:
        return self.size

    def relative_moves(self, x: Array, sizes: Array, ranking: Ranking, call: Call) -> Array:
        rows = ranking.members - self.block.start
        A, plain = abs(self._rows[rows]), self.space.unflatten(sizes)
        involved = (A @ plain if self.sparse else np.vecdot(A, plain)) / self._lengths[rows]
        return ranking.distances / np.maximum(involved, np.finfo(float).tiny)

    def misses(self, x: Array) -> Iterator[Array]:
        if self._empty:
            raise Infeasible(self._empty)
        for batch in self.batches:
            excess = self._excess(self.products(batch, x), self.local(batch))
            factors = excess / self._lengths[self.local(batch)]
            for tile in range(self.tile_of(batch.start), self.tile_of(batch.stop - 1) + 1):
                own = range(self.tile_start(tile), self.tile_start(tile + 1))
                if excess[part := slice(own.start - batch.start, own.stop - batch.start)].any():
                    total = factors[part].copy() @ self._rows[self.local(own)]
                    yield np.append(self.space.unflatten(total), np.square(excess[part]).sum())

    def relax(self, z: Array, floor: float) -> tuple[Indices, Array]:
        values = np.concatenate([np.empty(0), *(self.products(batch, z) for batch in self.batches)])
        misses = np.abs(self._excess(values, slice(None)))
        missed, self._room = misses > floor, None
        self._lower = np.where(missed, values, np.minimum(self._lower, values))
        self._upper = np.where(missed, values, np.maximum(self._upper, values))
        return missed.nonzero()[0] + self.block.start, misses[missed]

    def moves(self, X: Array, members: Indices) -> Array:
        rows = self.local_members(members)
        A = dense(self._rows)[rows] if self.size * self.dimension <= _FEW_ENTRIES else dense(self._rows[rows])
        moves = (self._excess(np.vecdot(A, X), rows) / self._lengths[rows])[:, None] * A
        return moves / self.space.weights if self.space.weighted else moves

    def shortlist(self) -> int:
        """Spare rows cost little in the pool. Where they are few beside a sweep, they often save one."""
        d = self.space.dimension
        if self.sparse:
            return max(64, 2 * d)
        return max(super().shortlist(), min(self.size // 64, _SPARE_ENTRIES // d))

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
