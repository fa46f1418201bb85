"""Linear and quadratic programs in MPS, QPS and LP files, read by HiGHS."""

import gzip
import io
import re
import tempfile
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arrays import Array, require_memory
from ..base.errors import InputError, located
from ..problem.programs import Model, feasible_set, optimal_set
from ..problem.statement import Problem
from .decoding import decode, require_file
from .numbers import value
from .sources import Sources

SUFFIXES = (".mps", ".qps", ".lp")

_INTEGER, _SEMI = (1, 3), (2, 3)  # HiGHS's kinds of variable
_MOST_BYTES, _ALWAYS_BYTES, _MOST_RATIO = 2**31, 2**27, 50  # unpacked; real programs pack by a factor of 5 to 30
_UNSUPPORTED = (
    ("SOS constraints", r"^(?:SOS|SETS)\s*$|'SOSORG'", r"^\s*sos\s*\n[^\n]*S[12]\s*::"),
    ("indicator constraints", r"^INDICATORS\s*$", r"=\s*[01]\s*<?->"),
    (
        "quadratic rows",
        r"^(?:QCMATRIX|QSECTION)[ \t]+(?P<row>\S+)",
        r"^\s*(?:subject to|such that|s\.?t\.?)\s(?s:.*?)\[[^]]*[*^]",
    ),
    ("cones", r"^CSECTION\s", r"(?!)"),
    ("general constraints", r"^(?:GENCONS|PWLOBJ)\s*$", r"^\s*general constraints\s*$"),
)


def is_program(name: str) -> bool:
    return name.lower().removesuffix(".gz").endswith(SUFFIXES)


def read_program(path: Path, sources: Sources, optimal: bool) -> Problem:
    """Its feasible set, or with `optimal` the set of its optimal solutions."""
    from scipy import sparse

    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    whole, text = _model(path, sources, suffix == ".lp", optimal)
    lp, hessian, names = whole.lp_, whole.hessian_, list(whole.lp_.col_names_)
    discrete = [name for name, kind in zip(names, lp.integrality_, strict=False) if int(kind)]
    if discrete and optimal:
        raise InputError(
            f"{path}: {discrete[0]} is an integer or semi-continuous variable, but --optimal needs a convex program. "
            "Make it continuous."
        )
    if any(int(kind) in _INTEGER for kind in lp.integrality_):
        sources.notes.append(f"{path}: integer variables are taken as continuous.")
    matrix, d = lp.a_matrix_, lp.num_col_
    A = sparse.csc_array((matrix.value_, matrix.index_, matrix.start_), shape=(lp.num_row_, d)).tocsr()
    Q = sparse.csr_array((d, d))
    if hessian.dim_:  # HiGHS holds one triangle
        half = sparse.csc_array((hessian.value_, hessian.index_, hessian.start_), shape=(d, d))
        Q = sparse.csr_array(half + half.T - sparse.diags_array(half.diagonal()))
    lower, upper = _bounds(lp, names, "" if suffix == ".lp" else text, path, sources)
    limits = np.r_[lp.row_lower_, lower], np.r_[lp.row_upper_, upper]
    model = Model(A, *limits, np.array(lp.col_cost_), Q, lp.offset_, int(lp.sense_), list(lp.row_names_), names)
    with located(f"{path}: "):
        problem = optimal_set(model) if optimal else feasible_set(model)
    # The answer to a plain MPS file has always been bare numbers.
    problem.form = replace(problem.form, row_labels=names, bare=suffix == ".mps" and not optimal)
    if not optimal and (model.c.any() or Q.nnz):
        sources.notes.append(f"{path}: the objective is ignored. For the optimal solutions, add --optimal.")
    return problem


def _bounds(lp: Any, names: list[str], text: str, path: Path, sources: Sources) -> tuple[Array, Array]:
    lower, upper = np.array(lp.col_lower_), np.array(lp.col_upper_)
    if semi := [k for k, kind in enumerate(lp.integrality_) if int(kind) in _SEMI]:
        lower[semi], upper[semi] = lower[semi].clip(max=0), upper[semi].clip(0)
        sources.notes.append(
            f"{path}: semi-continuous variables, such as {names[semi[0]]}, may also lie between 0 and their range."
        )
    if text and (crossed := np.flatnonzero((lower == 0) & (upper < 0)).tolist()):
        stated = {
            word for line in re.findall(r"^\s+(?:LO|LI|FX|BV)\s.*", text, re.M | re.I) for word in line.split()[1:3]
        }
        if free := [k for k in crossed if names[k] not in stated]:
            lower[free] = -np.inf
            sources.notes.append(
                f"{path}: {names[free[0]]}, like any with a negative UP and no LO, is taken to have no lower bound."
            )
    return lower, upper


def _unpacked(path: Path) -> bytes:
    require_memory(str(path), path.stat().st_size)
    data = path.read_bytes()
    if not data.startswith(b"\x1f\x8b"):
        return data
    limit, size = min(_MOST_BYTES, max(_ALWAYS_BYTES, _MOST_RATIO * len(data))), 0
    try:
        with gzip.open(io.BytesIO(data)) as file:  # measured first, so that a bomb takes no memory
            while size <= limit and (chunk := file.read(2**20)):
                size += len(chunk)
        if size <= limit:
            return gzip.decompress(data)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} is damaged ({error}). Compress or copy it again.") from None
    raise InputError(
        f"{path} unpacks to more than {limit / 2**20:,.0f} MiB, which is the limit for a packed file of its size. "
        "If it really is a program, unpack it first."
    )


def _refuse_unsupported(path: Path, text: str, is_lp: bool) -> None:
    """HiGHS calls such files invalid, or drops that part of them."""
    if is_lp:
        text = re.sub(r"\\.*", "", text)
    for what, in_mps, in_lp in _UNSUPPORTED:
        for found in re.finditer(in_lp if is_lp else in_mps, text, re.M | re.I):
            row = found.groupdict().get("row")
            if row is None or not re.search(rf"^\s+N\s+{re.escape(row)}\s*$", text, re.M):
                raise InputError(f"{path} has {what}, which are not supported: the rows must be linear. Remove them.")


def _model(path: Path, sources: Sources, is_lp: bool, optimal: bool) -> tuple[Any, str]:
    import highspy

    require_file(path)
    text = decode(_unpacked(path), path)
    _refuse_unsupported(path, text, is_lp)
    if not is_lp:
        _require_numbers(path, text)
    highs, complaints = highspy.Highs(), list[str]()
    for option, setting in {"log_to_console": False, "small_matrix_value": 1e-12, "large_matrix_value": np.inf}.items():
        highs.setOptionValue(option, setting)
    highs.cbLogging.subscribe(lambda event: complaints.append(" ".join(event.message.split())))
    with tempfile.TemporaryDirectory() as folder:  # HiGHS reads neither marks of encoding nor capitalized suffixes
        plain = Path(folder, "problem.lp" if is_lp else "problem.mps")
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
        raise InputError(
            f"{path} is not a valid {'LP' if is_lp else 'MPS'} file{reason}. Correct it, or write it again."
        )
    if optimal and (dropped := [fault for fault in faults if re.search("hessian.*ignored", fault, re.I)]):
        raise InputError(f"{path}: {dropped[0]}. That would change the optimum, so multiply the objective up.")
    sources.notes += [f"{path}: {fault}" for fault in faults[:3] if "nconsistent bounds" not in fault]
    return highs.getModel(), text


def _require_numbers(path: Path, text: str) -> None:
    """HiGHS reads 1,5 as 1 and a word as 0, and accepts a file that was cut short."""
    section = ""
    for number, line in enumerate(text.split("\n"), 1):
        words = line.split()
        if not words or line.startswith("*"):
            continue
        if not line[0].isspace() and len(words) <= 2:
            section = words[0].upper()
        elif section in ("COLUMNS", "RHS", "RANGES", "QUADOBJ", "QMATRIX") or (
            section == "BOUNDS" and words[0].upper() in ("UP", "LO", "FX")
        ):
            for word in words[-1:] + (words[2:3] if len(words) == 5 and re.match(r"[-+.\d]+,", words[2]) else []):
                if "'MARKER'" not in line and ("," in word or value(word) is None):
                    raise InputError(
                        f"{path}, line {number}: {word!r} is not a number. Correct it, with a decimal point."
                    )
    if section != "ENDATA":
        raise InputError(f"{path} does not end with ENDATA, so it is cut short or is no MPS file. Write it again.")
