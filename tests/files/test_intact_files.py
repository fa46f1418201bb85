"""An intact file is read, or is refused for the true reason. It is never called damaged or missing."""

import errno
import io
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import mpihybrid as mh
from mpihybrid.base.errors import Halted
from mpihybrid.files import binary

pytestmark = pytest.mark.oldest


def read(source):
    Path("p.toml").write_text(f'x0 = "{source}"')
    return mh.load("p.toml").x0.tolist()


def clipped_by_rows(source):
    Path("p.toml").write_text(f'x0 = [5, 5]\n[[mappings]]\nkind = "linear"\nA = "{source}"\nupper = 4\n')
    return mh.solve(mh.load("p.toml")).x


def save_sparse(matrix, **types):
    sparse.save_npz("A.npz", matrix)
    with np.load("A.npz") as saved:
        parts = {name: part.astype(types.get(name, part.dtype)) for name, part in saved.items()}
    np.savez("A.npz", **parts)


@pytest.mark.parametrize("columns", ["u1", "i1", "u2", "i2", ">i2"])
def test_columns_of_a_type_too_short_to_count_the_entries(columns):
    rows = np.ones((33_000, 2))
    rows[-1] = 4, 0
    save_sparse(sparse.csr_array(rows), indices=columns)
    assert clipped_by_rows("A.npz") == pytest.approx([1, 3])


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
@pytest.mark.parametrize("entries", ["f2", ">f8"])
def test_sparse_entries_of_a_type_that_scipy_lacks(layout, entries):
    save_sparse(sparse.csr_array([[2.0, 0], [0, 1]]).asformat(layout), data=entries)
    assert clipped_by_rows("A.npz") == pytest.approx([2, 4]) and read("A.npz") == [2, 0, 0, 1]


def test_unsigned_row_starts_that_fall_are_still_damage():
    np.savez("A.npz", format="csr", shape=(2, 2), data=[1.0, 1], indices=[0, 1], indptr=np.uint16([0, 2, 1]))
    with pytest.raises(mh.InputError, match="damaged.*rows are not in order"):
        clipped_by_rows("A.npz")


def as_python_2_saved(values):
    """It wrote the shape as (2L,), which NumPy reads with a warning."""
    np.save(file := io.BytesIO(), values)
    return file.getvalue().replace(b",), } ", b"L,), }")


@pytest.mark.filterwarnings("error")
def test_a_warning_that_was_made_an_error_becomes_a_note():
    Path("a.npy").write_bytes(as_python_2_saved([1.0, 2]))
    assert read("a.npy") == [1, 2] and "Python 2" in mh.load("p.toml").origin.notes[0]
    parts = {"format": "csr", "shape": [2, 2], "data": [2.0, 1], "indices": [0, 1], "indptr": [0, 1, 2]}
    with zipfile.ZipFile("A.npz", "w") as archive:
        for name, values in parts.items():
            archive.writestr(f"{name}.npy", as_python_2_saved(values))
    assert clipped_by_rows("A.npz") == pytest.approx([2, 4])


@pytest.mark.filterwarnings("error")
def test_a_deprecation_is_no_concern_of_the_user(monkeypatch):
    def deprecated(*arguments, load=np.load, **options):
        warnings.warn("this call will change", DeprecationWarning, stacklevel=2)
        return load(*arguments, **options)

    np.savez("a.npz", [1, 2])
    monkeypatch.setattr(np, "load", deprecated)
    assert read("a.npz") == [1, 2] and not mh.load("p.toml").origin.notes


@pytest.mark.parametrize("step", ["load", "memmap"])
@pytest.mark.parametrize(
    "failure, words",
    [
        (MemoryError(), "not enough memory"),
        (OSError(errno.EMFILE, "no descriptor"), "Too many open files"),
        (ImportError("no zlib"), "not installed properly"),
        (NotImplementedError("compression type 9"), "feature that its reader lacks"),
        (RuntimeError("password required for extraction"), "protected by a password"),
    ],
)
def test_a_failure_of_the_surroundings_is_named(step, failure, words, monkeypatch):
    def fail(*_, **__):
        raise failure

    np.save("a.npy", [1])
    np.savez("a.npz", [1])
    monkeypatch.setattr(np, step, fail)
    with pytest.raises(mh.InputError, match=f"a.np. cannot be read: .*{words}"):
        read("a.npz" if step == "load" else "a.npy")


def test_a_halt_while_reading_stays_a_halt(monkeypatch):
    def halt():
        raise Halted("interrupted")

    save_sparse(sparse.eye_array(2, format="csr"))
    monkeypatch.setattr(binary, "check_for_halt", halt)
    with pytest.raises(Halted):
        read("A.npz")


def test_a_workbook_that_is_locked_with_a_password():
    Path("a.xlsx").write_bytes(bytes.fromhex("d0cf11e0a1b11ae1") + bytes(504))
    with pytest.raises(mh.InputError, match="protected by a password"):
        read("a.xlsx")
