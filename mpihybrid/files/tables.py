"""Text tables of numbers, as people save them. Nothing is guessed silently, and no row is dropped unannounced."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice, product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.errors import InputError
from . import numbers
from .columns import choose_columns, delimiter_for
from .decoding import read_text
from .layout import SPACES, filled_lines, find_delimiter, find_layout, find_padding, split, split_lines, without_remarks

_SAMPLE = 40
_HEAD = 2**16  # characters


class CellError(InputError):
    """A fault in one cell of a text table."""


class Table(NamedTuple):
    values: Any  # an array, which may still be in its file
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None
    corner: str = ""
    note: str = ""  # what was not read as numbers
    from_text: bool = False


def read_table(path: Path, two_columns: bool = True, headings: str = "") -> Table:
    """All of the table, or the columns with these `headings`.

    `two_columns` says whether a table of two columns would make sense. If not, a line such as 1,5 is one number.
    """
    text = read_text(path)
    if len(text) > 2 * _HEAD and text.isascii() and not headings:
        with suppress(ValueError):  # any doubt or fault is left to the reader of the whole text
            return _Reader(path, text[: text.rindex("\n", 0, _HEAD)], two_columns, "").continued()
    return _Reader(path, text, two_columns, headings).table()


class _Reader:
    def __init__(self, path: Path, text: str, two_columns: bool, headings: str) -> None:
        self._path, self._text = path, text
        self._all_lines = split_lines(self._text)
        declared = re.fullmatch(r'"?sep=(.)"?', self._all_lines[0].strip(" "))
        if declared:
            self._all_lines[0] = ""
        filled = filled_lines(self._all_lines, self._text)
        self._lines = without_remarks(filled) if "#" in self._text or "%" in self._text else filled
        self._remarks = len(filled) - len(self._lines)
        if not self._lines:
            raise InputError(f"{path} holds no numbers. Give a table with one row a line.")
        sample = self._lines[:_SAMPLE]
        guessed = delimiter_for(sample, headings) if headings else find_delimiter(sample, two_columns)
        self._delimiter = declared[1] if declared else guessed
        self._padding = find_padding([split(line, self._delimiter) for line in sample])
        self._sample = [self._cells(line) for line in sample]
        self._chosen: list[int] | None
        self._layout, self._chosen = (
            choose_columns(str(path), self._sample, headings) if headings else (find_layout(self._sample), None)
        )

    def _cells(self, line: str) -> list[str]:
        cells = split(line, self._delimiter)
        for _ in range(self._padding):
            if len(cells) > 1 and not cells[-1]:
                cells.pop()
        return cells

    def table(self) -> Table:
        skipped, header, labelled = self._layout
        body = self._lines[skipped:]
        if not body:
            raise InputError(f"{self._path} holds no numbers. Give a table with one row a line.")
        self._refuse_numbered_header()
        if len(self._sample[-1]) == 1 and '""' in self._text and '""' in self._all_lines:  # pandas writes NaN so
            row = self._all_lines.index('""') + 1
            raise CellError(f"{self._path}, row {row}, column 1: the cell is empty. Put a number there.")
        labels = [self._cells(line)[0] for line in body] if labelled else None
        values = self._quickly(body)
        if values is None:
            values = self._carefully([self._cells(line) for line in body])
        elif self._chosen:
            values = values[:, np.subtract(self._chosen, labelled)]
        parts = [f"all above row {self._row_number(0)} as a heading"] * (skipped > 0)
        parts += ["the first column as labels"] * labelled
        if self._remarks:
            rows = (
                k for k, line in enumerate(self._all_lines, 1) if filled_lines([line]) and not without_remarks([line])
            )
            parts.append(
                f"{self._remarks:,} of its lines, starting with # or %, as remarks (the first is row {next(rows)})"
            )
        note = f"{self._path}: took {' and '.join(parts)}." if parts else ""
        names = header and [header[column] for column in self._columns(len(header))]
        return Table(values, labels, names, header[0] if header and labelled else "", note, True)

    def continued(self) -> Table:
        """Given only the file's head, let NumPy read all of it, which saves splitting it into lines first."""
        if len(self._lines) < _SAMPLE or self._delimiter == ";":
            raise ValueError("the head does not settle the layout or the decimal mark")
        head, separator = self.table(), None if self._delimiter == SPACES else self._delimiter
        above = self._row_number(0) - 1
        values = np.loadtxt(
            self._path, delimiter=separator, comments=None, skiprows=above, ndmin=2, encoding="utf-8-sig"
        )
        if not np.array_equal(values[: len(head.values)], head.values) or np.isnan(values).any():
            raise ValueError("the table is not plain")
        return head._replace(values=values)

    def _columns(self, width: int) -> Sequence[int]:
        return self._chosen or range(self._layout.labelled, width)

    def _refuse_numbered_header(self) -> None:
        first, *rest = self._sample
        counts = len(first) > 2 and first == [str(k) for k in range(len(first))]
        if counts and rest and all("." in cell for row in rest for cell in row):
            raise self._fault(0, 0, "this may be data, or pandas' column numbers. Remove it, or write 0.0, 1.0, …")

    def _quickly(self, body: list[str]) -> Array | None:
        """NumPy's reader, where it cannot misread. On any doubt, the careful reader decides."""
        skipped, header, labelled = self._layout
        delimiter, width = self._delimiter, len(self._sample[skipped])
        if header and len(header) != width:
            return None
        if not (self._text.isascii() or labelled or all(map(str.isascii, body))) or (labelled and delimiter == SPACES):
            return None
        if self._padding:
            body = [line.rstrip().removesuffix(delimiter * self._padding) for line in body]
        if labelled:
            if any('"' in line and not (line.startswith('"') and line.count('"') == 2) for line in body):
                return None
            body = [line.rpartition('"')[2].partition(delimiter)[2] for line in body]
            if not all(body):
                return None
        decimals = {numbers.marks(cell).decimal for row in self._sample[skipped:] for cell in row[labelled:]}
        if delimiter == ";" and "." not in decimals and any("." in line for line in body):
            return None
        if delimiter != "," and "," in decimals:
            joined = "\n".join(body)
            if "." in joined:
                return None
            body = joined.replace(",", ".").split("\n")
        separator = None if delimiter == SPACES else delimiter
        try:
            values = np.loadtxt(body, delimiter=separator, comments=None, quotechar='"', ndmin=2)
        except ValueError:
            return None
        return values if values.shape == (len(body), width - labelled) and not np.isnan(values).any() else None

    def _carefully(self, rows: list[list[str]]) -> Array:
        width = len(self._layout.header or rows[0])
        for k, row in enumerate(rows):
            if len(row) != width:
                fault = f"this row has {len(row)} cells, but the first has {width}. Give every row the same number"
                raise self._fault(k, min(len(row), width), fault)
        decimal, columns = self._decimal_mark(rows), self._columns(width)
        values = np.empty((len(rows), len(columns)))
        for (k, row), (place, column) in product(enumerate(rows), enumerate(columns)):
            cell = row[column]
            value = numbers.value(cell, decimal)
            if value is None:
                what = f"{cell!r} is not a number" if cell else "the cell is empty"
                hint = ", or start the line with # if it is a remark" if numbers.is_word(cell) else ""
                raise self._fault(k, column, f"{what}. Put a number there{hint}")
            values[k, place] = value
        return values

    def _decimal_mark(self, rows: list[list[str]]) -> str:
        """The file's one convention. A number such as 1,234 is read only if the other cells show which it is."""
        certain: dict[str, tuple[int, int, str]] = {}
        doubtful: dict[str, tuple[int, int, str]] = {}
        groups, columns = False, self._columns(len(rows[0]))
        for place in ((k, column, row[column]) for k, row in enumerate(rows) for column in columns):
            marks = numbers.marks(place[2])
            certain.setdefault(marks.decimal, place)
            doubtful.setdefault(marks.doubtful, place)
            groups |= marks.groups
        if "." in certain and "," in certain:
            earlier, later = sorted((certain["."], certain[","]))
            raise self._fault(*later[:2], f"{later[2]!r} and {earlier[2]!r} have different decimal marks. Use one")
        shown = certain.keys() - {""}
        if self._chosen and not shown and doubtful.keys() - {""}:
            shown = {numbers.marks(cell).decimal for row in rows for cell in row[self._layout.labelled :]}
        decimal = "," if "," in shown else "."
        unclear = doubtful.get("." if decimal == "," else ",")
        if self._delimiter == ";" and not shown & {".", ","}:  # semicolons go with points that group thousands
            unclear = unclear or doubtful.get(".")
        if unclear and not groups:
            fault = f"{unclear[2]!r} is ambiguous: its mark may be decimal, or may group thousands"
            raise self._fault(*unclear[:2], f"{fault}. Save the table with decimal points and no grouping")
        return decimal

    def _row_number(self, row: int) -> int:
        """The line of the file, as an editor or a spreadsheet counts, of a row of numbers."""
        filled = (k for k, line in enumerate(self._all_lines, 1) if without_remarks(filled_lines([line])))
        return next(islice(filled, self._layout.skipped + row, None))

    def _fault(self, row: int, column: int, text: str) -> CellError:
        return CellError(f"{self._path}, row {self._row_number(row)}, column {column + 1}: {text}.")
