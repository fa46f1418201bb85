"""The history of a run, spooled to nameless files so that memory does not grow with it."""

import struct
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array

SCALARS = np.dtype(
    [("i", "i8"), ("j", "i8"), *((name, "f8") for name in ("residual", "step", "seconds", "distance", "error"))]
)
_PACK = struct.Struct("=2q5d").pack
_CHUNK_BYTES = 2**20
VECTOR_BYTES = 2**27  # by default, vector histories are thinned to stay below this


class Spool:
    """Rows of one type, appended one by one and read back in chunks."""

    def __init__(self, folder: Path, row: np.dtype) -> None:
        self.row, self.count = row, 0
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115

    def append(self, data: bytes) -> None:
        self._file.write(data)
        self.count += len(data) // self.row.itemsize

    def chunks(self) -> Iterator[tuple[int, Any]]:
        step = rows_per_chunk(self.row)
        self._file.seek(0)
        try:
            for start in range(0, self.count, step):
                yield start, np.frombuffer(self._file.read(min(step, self.count - start) * self.row.itemsize), self.row)
        finally:
            self._file.seek(0, 2)

    def close(self) -> None:
        with suppress(OSError):  # on a full disk, its buffer has nowhere to go
            self._file.close()


def rows_per_chunk(row: np.dtype) -> int:
    return max(1, _CHUNK_BYTES // max(1, row.itemsize))


class History:
    """Scalars of every iteration, and x, ȳ and z̄ of every `stride`-th."""

    def __init__(self, folder: Path, dimension: int, keep_every: int | None) -> None:
        self._folder, self._thins = folder, keep_every is None
        self.stride = keep_every or 1
        self.scalars = Spool(folder, SCALARS)
        self.vectors = Spool(folder, np.dtype([(name, "f8", (dimension,)) for name in "xyz"]))

    def append(self, scalars: tuple[Any, ...], x: Array, y: Array, z: Array) -> None:
        if self.scalars.count % self.stride == 0:
            self.vectors.append(x.tobytes() + y.tobytes() + z.tobytes())
            if self._thins and self.vectors.count > max(1, VECTOR_BYTES // self.vectors.row.itemsize):
                self._halve()
        self.scalars.append(_PACK(*scalars))

    def _halve(self) -> None:
        thinner = Spool(self._folder, self.vectors.row)
        for start, rows in self.vectors.chunks():
            thinner.append(rows[start % 2 :: 2].tobytes())
        self.vectors.close()
        self.vectors, self.stride = thinner, 2 * self.stride

    def close(self) -> None:
        self.scalars.close()
        self.vectors.close()
