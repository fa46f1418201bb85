"""Finds the columns of a text table that a user has chosen by their headings."""

from collections.abc import Sequence

from ..errors import InputError, suggest
from .layout import Layout
from .numbers import is_number, is_word


def choose_columns(name: str, rows: Sequence[list[str]], layout: Layout, headings: str) -> tuple[Layout, list[int]]:
    """From the first rows. Columns of text can mislead the guessed `layout`, but the headings show the header."""
    if not (layout.header and all(_matches(layout.header, headings).values())):
        found = [sum(map(bool, _matches(row, headings).values())) for row in rows]
        top = found.index(max(found)) if any(found) else _likeliest_header(name, rows, headings)
        firsts = [row[0] for row in rows[top + 1 :]]
        layout = Layout(top + 1, rows[top], any(map(is_word, firsts)) and not any(map(is_number, firsts)))
    assert layout.header is not None
    matches = _matches(layout.header, headings)
    for heading, columns in matches.items():
        if not columns:
            raise InputError(f"{name} has no column named {heading!r}. {suggest(heading, filter(None, layout.header))}")
        if len(columns) > 1:
            raise InputError(f"{name} has {len(columns)} columns named {heading!r}. Rename all but one.")
    chosen = [matches[heading][0] for heading in _separate(layout.header, headings)]
    return layout._replace(labelled=layout.labelled and 0 not in chosen), chosen


def _separate(header: list[str], headings: str) -> list[str]:
    """Commas separate the headings, unless they are part of one."""
    return [headings] if _columns_named(header, headings) else [heading.strip() for heading in headings.split(",")]


def _matches(header: list[str], headings: str) -> dict[str, list[int]]:
    return {heading: _columns_named(header, heading) for heading in _separate(header, headings)}


def _columns_named(header: list[str], heading: str) -> list[int]:
    alike = [k for k, cell in enumerate(header) if cell and cell.casefold() == heading.casefold()]
    return [k for k in alike if header[k] == heading] or alike


def _likeliest_header(name: str, rows: Sequence[list[str]], headings: str) -> int:
    wordy = [k for k, row in enumerate(rows) if not any(map(is_number, row))]
    if not wordy:
        raise InputError(f"{name} has no header with a name for each column. Add one, or leave out :{headings}.")
    return max(wordy, key=lambda k: sum(map(bool, rows[k])))
