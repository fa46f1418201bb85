"""An intact file is read, or is refused for the true reason. It is never called damaged or missing."""

from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

import mpihybrid as mh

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
