"""Orders a sparse matrix's rows and columns so that those which meet lie close together."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Indices, Matrix

_WIDEST = 6000


class Band(NamedTuple):
    rows: Indices
    columns: Indices
    width: int  # a cheap guess at the size of the dense block that factorizing would create


def band(A: Matrix) -> Band:
    """By reverse Cuthill–McKee, setting aside the few rows and columns that meet nearly everything."""
    from scipy import sparse
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    A = sparse.coo_array(A)
    rows, size = A.shape[0], sum(A.shape)
    ends = np.array([A.row, A.col + rows])
    hubs = np.bincount(ends.ravel(), minlength=size) > 4 * np.sqrt(size)
    ends = ends[:, ~hubs[ends].any(axis=0)]
    graph = sparse.csr_array((np.ones(ends.size, np.int8), (ends.ravel(), ends[::-1].ravel())), shape=(size, size))
    order, place = reverse_cuthill_mckee(graph, symmetric_mode=True), np.empty(size, np.int64)
    place[order] = np.arange(size)
    width = np.abs(place[ends[0]] - place[ends[1]]).max(initial=0) + hubs.sum()
    return Band(order[order < rows], order[order >= rows] - rows, int(width))


def factorizes(A: Matrix) -> bool:
    """Whether a square sparse matrix can be factorized without much fill."""
    return band(A).width <= _WIDEST
