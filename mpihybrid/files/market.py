"""Matrix Market files. SciPy stops reading a number, or a line, at the first thing that it does not expect."""

import io
import re
from pathlib import Path
from typing import Any

from ..base.arrays import require_memory
from ..base.errors import InputError
from ..tables.decoding import read_text
from .binary import checked_sparse

_WHOLE = rb"[+-]?\d++"
_REAL = rb"[+-]?(?:(?:\d++\.?\d*+|\.\d++)(?:[eEdD][+-]?\d++)?|(?i:inf(?:inity)?|nan))"
_VALUES = {"pattern": [], "integer": [_WHOLE + rb"(?:\.0*+)?"], "complex": [_REAL] * 2}
_HEAD = re.compile(rb"(?:[ \t]*(?:%.*)?\n)*.*\n")  # up to the line of sizes


def read_mtx(path: Path, name: str) -> Any:
    from scipy.io import mminfo, mmread

    text = read_text(path)
    data = text.strip().encode() + b"\n"
    rows, columns, entries, layout, field, symmetry = mminfo(io.BytesIO(data))
    require_memory(str(path), 3 * entries if layout == "coordinate" else rows * columns)
    start = len(_HEAD.match(data)[0])  # type: ignore[index]
    cells = [_WHOLE] * 2 * (layout == "coordinate") + _VALUES.get(field, [_REAL])
    good = re.compile(rb"(?:[ \t]*+(?:%s[ \t]*+)?\n)*+" % rb"[ \t]++".join(cells))
    if (end := good.match(data, start).end()) < len(data):  # type: ignore[union-attr]
        number = data.count(b"\n", 0, end) + text[: len(text) - len(text.lstrip())].count("\n") + 1
        line = data[end : data.index(b"\n", end)].decode().strip()
        raise InputError(
            f"{path}, line {number}: {line!r:.80} is no entry of a matrix that is {layout} and {field}. "
            "Correct it, with decimal points and no commas."
        )
    array = mmread(io.BytesIO(data[:start] + data[start:].translate(bytes.maketrans(b"dD", b"ee"), b"+")))
    if not hasattr(array, "tocsr"):
        return array
    matrix = checked_sparse(path, array)
    if symmetry != "general" and matrix.nnz < array.nnz:
        raise InputError(
            f"{path} is called {symmetry}, but gives some entries twice. Give one triangle, or call it general."
        )
    return matrix
