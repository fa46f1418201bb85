"""Counts the work of a sparse Cholesky factorization from its pattern."""

import numpy as np

from ..arrays import Indices
from . import compiled

_ENOUGH = 10**8  # entries of the factor; past that the answer is plain


@compiled("f8(i8[::1], i8[::1], i8)")
def count_work(starts: Indices, neighbours: Indices, dense: int) -> float:
    """Each row of the factor is a union of paths in the elimination tree. `dense` full rows come last."""
    n, entries = len(starts) - 1, 0
    parents, visited, counts = np.full(n, -1), np.full(n, -1), np.full(n, 1.0 + dense)
    for row in range(n):
        visited[row] = row
        for node in neighbours[starts[row] : starts[row + 1]]:
            while node < row and visited[node] != row:
                visited[node], counts[node], entries = row, counts[node] + 1, entries + 1
                if parents[node] < 0:
                    parents[node] = row
                node = parents[node]
        if entries > _ENOUGH:
            break
    return (counts * counts).sum()
