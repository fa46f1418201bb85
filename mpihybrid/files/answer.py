"""Writes x for the user, as .npy or .csv."""

import csv
import io
import re
from pathlib import Path

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from ..problem.statement import AnswerForm

# A spreadsheet would run such a label as a formula, or strip its zeros.
_NOT_TEXT = re.compile(r"\s*[=+\-@]|[\t\r]|0\d+$")


def require_known_type(name: str) -> None:
    if Path(name).suffix.lower() not in (".npy", ".csv"):
        raise InputError(f"--answer is {name}, but its name must end in .npy or .csv.")


def encode_answer(name: str, answer: Array, form: AnswerForm) -> bytes:
    if Path(name).suffix.lower() == ".npy":
        file = io.BytesIO()
        np.save(file, answer)
        return file.getvalue()
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if form.column_labels:
        writer.writerow(map(_as_text, [form.corner] * bool(form.row_labels) + form.column_labels))
    for k, row in enumerate(answer.reshape(len(answer), -1)):
        writer.writerow([_as_text(form.row_labels[k]), *row.tolist()] if form.row_labels else row.tolist())
    # Excel needs the byte-order mark to read anything but ASCII, and other programs are happier without it.
    return text.getvalue().encode("utf-8" if text.getvalue().isascii() else "utf-8-sig")


def _as_text(label: str) -> str:
    return f"'{label}" if _NOT_TEXT.match(label) else label
