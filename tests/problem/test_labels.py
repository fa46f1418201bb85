"""pandas objects are matched by their labels, and masks are respected."""

import numpy as np
import pandas as pd
import pytest

import mpihybrid as mh

X0 = pd.Series({"a": 5.0, "b": 7.0, "c": 1.0})
ROWS = pd.DataFrame({"c": [0, 0], "b": [1, 0], "a": [0, 1]}, index=["on b", "on a"])
LIMITS = pd.Series({"on a": 2, "on b": 3})
TARGET = pd.Series({"c": 1.0, "b": 3.0, "a": 2.0})


@pytest.mark.parametrize(
    "parts",
    [
        {"mappings": mh.Linear(ROWS, upper=LIMITS)},
        {"domain": mh.Polyhedron(ROWS, upper=LIMITS)},
        {"domain": mh.Box(upper=TARGET), "weights": TARGET},
        {"mappings": mh.Sets([mh.Preimage(ROWS, mh.Box(upper=LIMITS)), mh.Ball(TARGET, 1)])},
        {"mappings": mh.Balls(TARGET.to_frame("only").T, pd.Series({"only": 0}))},
        {"equilibria": mh.AffineVI(pd.DataFrame(np.diag([1, 2, 3]), list("cba"), list("cba")), -TARGET * [1, 2, 3])},
    ],
)
def test_everything_is_put_in_the_order_of_x0(parts):
    answer = mh.solve(mh.Problem(X0, **parts)).answer
    assert list(answer.index) == ["a", "b", "c"] and answer.tolist() == pytest.approx([2, 3, 1], abs=1e-6)


def test_rows_are_named_and_an_unlabelled_x0_takes_the_columns():
    result = mh.solve(mh.Problem(9, mappings=mh.Linear(ROWS, upper=LIMITS)))
    assert result.answer.to_dict() == pytest.approx({"c": 9, "b": 3, "a": 2}) and "(row on a)" in str(result)


def test_frames_as_x0_and_as_tables():
    assert mh.project(ROWS, mh.Box(0.5 * ROWS.iloc[::-1, ::-1] + 0.2)).answer.loc["on b"].tolist() == pytest.approx(
        [0.2, 1, 0.2]
    )
    table = pd.DataFrame([[5, 0, 1], [1, 1, 0], [0, 5, None]], index=list("abc"), columns=list("cab"))
    assert mh.solve(mh.nearest_metric(table)).answer.loc["a", "c"] == pytest.approx(4)


def test_labels_that_do_not_match_are_refused():
    with pytest.raises(mh.InputError, match=r"mappings\[0\].A has the label 'z', but x0 has not"):
        mh.Problem(X0, mappings=mh.Linear(ROWS.rename(columns={"a": "z"}), upper=1))


def test_a_masked_number_is_never_used():
    with pytest.raises(mh.InputError, match="upper is masked at entry 2"):
        mh.Box(upper=np.ma.array([1, 2], mask=[0, 1]))
    table = np.ma.masked_equal([[0, 1, 99], [1, 0, 1], [99, 1, 0]], 99)
    assert mh.solve(mh.nearest_metric(table)).answer.tolist() == [[0, 1, 2], [1, 0, 1], [2, 1, 0]]
