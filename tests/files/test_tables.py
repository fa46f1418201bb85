"""Text tables, as people save them."""

from pathlib import Path

import numpy as np
import pytest

import mpihybrid as mh
from mpihybrid.files.tables import read_table

TABLE = [[1.5, -2, 0.25], [1000, 3e-4, np.inf], [0, -np.inf, 7]]
CLEAN = "1.5,-2,0.25\n1000,3e-4,inf\n0,-inf,7\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


def read(content, **options):
    Path("t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(Path("t.csv"), **options)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(f"Größe €\n{CLEAN}".encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")),
        f"Таблица\n{CLEAN}".encode("cp1251"),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,\n", ",\n", ",,\n", " \n")),
        *(CLEAN.replace(",", delimiter) for delimiter in ("\t", " ", "   ", ";", ", ", " ; ", "|", ",\t")),
        EUROPEAN,
        CLEAN.replace("0.25", "25%"),
        EUROPEAN.replace("0,25", "25,0 %"),
        EUROPEAN.replace(";", "\t"),
        EUROPEAN.replace(";", " "),
        EUROPEAN.replace("1000", "1.000,0"),
        EUROPEAN.replace("1000", "1\u00a0000"),
        f"sep=;\n{EUROPEAN}",
        f"Prices, 2024; final\n\na;b;c\n{EUROPEAN}",
        f"Table 1\nx,y,z\n{CLEAN}",
        f"Title,,\n,,\nx1,x2,x3\n{CLEAN}",
        f"# made by hand\n{CLEAN}% the end\n",
        CLEAN.replace("1000", '"1,000.0"'),
        '"1,5","-2","0,25"\n"1000","3e-4","Inf"\n"0","-Inf","7"',
        "+1.5,−2,.25\n1E3,3.0D-04,∞\n0.,-Infinity,7",
        "1.5,-2,0.25\n1000,3e-4,1.#INF\n0,-INF,7",
        ",0,1,2\n0,1.5,-2,0.25\n1,1000,3e-4,inf\n2,0,-inf,7",
        '"a" "b" "c"\n"1" 1.5 -2 0.25\n"2" 1000 3e-4 Inf\n"3" 0 -Inf 7',
        'name,a,b,c\n"New\nYork",1.5,-2,0.25\nB,1000,3e-4,inf\nC,0,-inf,7',
        "name,a,b,c\nNew York,1.5,-2,0.25\nB,1000,3e-4,inf\nC,0,-inf,7",
    ],
)
def test_the_same_numbers_however_they_were_saved(content):
    assert read(content).values.tolist() == TABLE


@pytest.mark.parametrize(
    "content, words",
    [
        ("1,2,3\n4,,6\n", "row 2, column 2: the cell is empty"),
        ("1,2,3\n4,5,\n", "row 2, column 3: the cell is empty"),
        ("1,2,\n4,5,6\n", "row 1, column 3: the cell is empty"),
        (",2,3\n4,5,6\n7,8,9\n", "row 1, column 1: the cell is empty"),
        ("a,b,c\n1,2,\n4,5,\n", "row 2, column 3: the cell is empty"),
        ("1,2,3\n\n4,5\n7,8,9\n", "row 3, column 3: this row has 2 cells"),
        ("1 2\n3 4 5\n", "row 2, column 3: this row has 3 cells"),
        ("1,2.O,3\n4,5,6\n", "row 1, column 2: '2.O'"),
        ("abc,2,3\n4,5,6\n", "row 1, column 1: 'abc'"),
        ('1\n""\n2\n', "row 2, column 1: the cell is empty"),
        ("a,b,c\n,1.5,2\n,3.5,4\n", "row 2, column 1: the cell is empty"),
        ('n,a,b\nA,1,2\nB,"9",3,4\nC,5,6\n', "row 3, column 4: this row has 4 cells"),
        ("N/A\n1\n2\n", "row 1, column 1: 'N/A'"),
        ("1\n#DIV/0!\n2\n", "row 2, column 1: '#DIV/0!'"),
        ("1,2\n3,nan\n", "row 2, column 2: 'nan'"),
        ("1,2\n3,4\nTotal,6\n", "row 3, column 1: 'Total'"),
        ("1,234;5\n6;7\n", "row 1, column 1: '1,234' is ambiguous"),
        ("0,5;2\n1.234;7\n", "row 2, column 1: '1.234' is ambiguous"),
        ("0,5;2\n3;1.5\n", "row 2, column 2: .* different decimal marks"),
        ("0,1,2\n1.5,2.5,3.5\n", "row 1, column 1: .*pandas"),
        ("only words\n", "no numbers"),
        ("", "no numbers"),
        (b"PK\x03\x04\x00\x00 a spreadsheet in disguise", "not a text file"),
    ],
)
def test_a_fault_is_refused_with_its_place(content, words):
    with pytest.raises(mh.InputError, match=f"t.csv.*{words}"):
        read(content)


def test_a_fault_far_down_is_found():
    with pytest.raises(mh.InputError, match="row 5002, column 2"):
        read("a,b\n" + "1,2\n" * 5000 + "3,\n")


def test_a_comma_is_decimal_where_two_columns_make_no_sense():
    assert read("1,5\n7,25\n3\n", two_columns=False).values.tolist() == [[1.5], [7.25], [3]]
    assert read("1,5\n7,25\n", two_columns=True).values.tolist() == [[1, 5], [7, 25]]
    assert read("1,5", two_columns=False).values.tolist() == [[1, 5]]
    assert read("1,5\n2,7\n3,9\n", two_columns=False).values.shape == (3, 2)  # numbered rows: its user will refuse it


def test_what_is_skipped_is_announced():
    table = read("Distances\ncity,1,2\n1,0,5\n2,5,0\n")
    assert (table.row_labels, table.column_labels, table.corner) == (["1", "2"], ["1", "2"], "city")
    assert table.note == "t.csv: took all above row 3 as a heading and the first column as labels."
    assert "1 of its lines, starting with # or %, as remarks" in read("% fat,1,2\nsalt,3,4\n").note


@pytest.mark.parametrize("head", ["", "Title\n\na,b\n"])
@pytest.mark.parametrize(
    "last, outcome",
    [("7,8", [7, 8]), ("# remark\n,\n7,50%", [7, 0.5]), ("7,nan", "column 2: 'nan'"), ("7", "this row has 1 cells")],
)
def test_the_end_of_a_long_table_is_read_as_carefully_as_its_start(head, last, outcome):
    text = head + "1.5,2.5\n" * 20_000 + last
    if isinstance(outcome, str):
        with pytest.raises(mh.InputError, match=f"row {len(text.splitlines())}, .*{outcome}"):
            read(text)
    else:
        table = read(text)
        assert table.values.tolist() == [[1.5, 2.5]] * 20_000 + [outcome]
        assert table.column_labels == (["a", "b"] if head else None)
