"""The feasible set of a linear program in an MPS file, read by HiGHS."""

import gzip
import re
import tempfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from ..base.errors import InputError, located
from ..problem.families.linear import Linear
from ..problem.statement import Problem
from ..sets.flat import Box
from .decoding import decode, require_file
from .numbers import value
from .sources import Sources


def read_mps(path: Path, sources: Sources) -> Problem:
    """The bounds become the domain and the rows a linear family. The objective is ignored."""
    from scipy.sparse import csc_array

    model = _model(path, sources)
    if any(int(kind) for kind in model.integrality_):
        sources.notes.append(f"{path}: integer variables are taken as continuous.")
    matrix = model.a_matrix_
    A = csc_array((matrix.value_, matrix.index_, matrix.start_), shape=(model.num_row_, model.num_col_)).tocsr()
    with located(f"{path}: "):
        rows = Linear(A, np.array(model.row_lower_), np.array(model.row_upper_))
        rows.row_names = list(model.row_names_)
        return Problem(np.zeros(model.num_col_), Box(model.col_lower_, model.col_upper_), mappings=rows)


def _model(path: Path, sources: Sources) -> Any:
    import highspy

    require_file(path)
    data = path.read_bytes()
    try:
        text = decode(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data, path)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error}). Compress or copy it again.") from None
    _require_numbers(path, text)
    highs, complaints = highspy.Highs(), list[str]()
    for option, setting in {"log_to_console": False, "small_matrix_value": 1e-12, "large_matrix_value": np.inf}.items():
        highs.setOptionValue(option, setting)
    highs.cbLogging.subscribe(lambda event: complaints.append(" ".join(event.message.split())))
    with tempfile.TemporaryDirectory() as folder:  # HiGHS reads neither marks of encoding nor capitalized suffixes
        plain = Path(folder, "problem.mps")
        plain.write_bytes(text.encode())
        status = highs.readModel(str(plain))
    faults = [
        line.partition(": ")[2]
        for line in complaints
        if line.startswith(("ERROR", "WARNING")) and "ixed format" not in line
    ]
    lost = [fault for fault in faults if re.search("not defined|duplicate", fault, re.I)]
    if status == highspy.HighsStatus.kError or highs.getNumCol() == 0 or lost:
        reason = f" ({(lost or faults)[0].replace(str(plain), path.name)})" if faults else ""
        raise InputError(f"{path} is not a valid MPS file{reason}. Correct it, or write it again.")
    sources.notes += [f"{path}: {fault}" for fault in faults[:3]]
    return highs.getLp()


def _require_numbers(path: Path, text: str) -> None:
    """HiGHS reads 1,5 as 1 and a word as 0, and accepts a file that was cut short."""
    section = ""
    for number, line in enumerate(text.split("\n"), 1):
        words = line.split()
        if not words or line.startswith("*"):
            continue
        if not line[0].isspace() and len(words) <= 2:
            section = words[0].upper()
        elif section in ("COLUMNS", "RHS", "RANGES") or (
            section == "BOUNDS" and words[0].upper() in ("UP", "LO", "FX")
        ):
            for word in words[-1:] + (words[2:3] if len(words) == 5 and re.match(r"[-+.\d]+,", words[2]) else []):
                if "'MARKER'" not in line and ("," in word or value(word) is None):
                    raise InputError(
                        f"{path}, line {number}: {word!r} is not a number. Correct it, with a decimal point."
                    )
    if section != "ENDATA":
        raise InputError(f"{path} does not end with ENDATA, so it is cut short or is no MPS file. Write it again.")
