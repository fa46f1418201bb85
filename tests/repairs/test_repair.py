"""The nearest metric and the nearest correlation matrix."""

import csv
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest

import mpihybrid as mh
from jobs import cli
from mpihybrid.projection import pool

pytestmark = pytest.mark.oldest


def symmetric(n, low, high, diagonal):
    upper = np.triu(np.random.default_rng(n).uniform(low, high, (n, n)), 1)
    return upper + upper.T + diagonal * np.eye(n)


@pytest.mark.parametrize("n, method", [(5, "hybrid"), (8, "accelerated"), (20, "accelerated")])
def test_the_nearest_metric_is_that_of_a_cone_solver(n, method):
    from scipy.optimize import nnls

    table, pairs = symmetric(n, 0.1, 2, 0), np.triu_indices(n, 1)
    units = np.zeros((n, n, len(pairs[0])))
    units[pairs] = units[pairs[::-1]] = np.eye(len(pairs[0]))
    normals = np.array([units[i, j] - units[i, k] - units[k, j] for i, j, k in permutations(range(n), 3) if i < j]).T
    expected = table[pairs] - normals @ nnls(normals, table[pairs])[0]  # Moreau's decomposition
    result = mh.solve(mh.nearest_metric(table), method)
    np.testing.assert_allclose(result.answer[pairs], expected, atol=1e-6)
    assert result.distance == pytest.approx(np.linalg.norm(result.answer - table))


@pytest.mark.parametrize("spread, first", [(2, 1), (0.5, -1e6)])
def test_distances_of_very_different_sizes_need_no_factorization(monkeypatch, spread, first):
    """With a wide spread, more triangles bind than there are unknowns, which makes unguarded momentum cycle."""
    monkeypatch.setattr(pool, "by_piqp", lambda *_, **__: pytest.fail("factorized"))
    table = np.triu(np.exp(spread * np.random.default_rng(0).standard_normal((70, 70))), 1)
    table[0, 1] = first
    table += table.T
    X = mh.solve(mh.nearest_metric(table)).answer
    assert (X[:, None] - X[:, :, None] - X).max() < 1e-7 * X.max()
    # The metrics are a cone, so the way to the nearest is at right angles to it, and obtuse to any other.
    away = table - X
    assert abs(np.vdot(away, X)) < 1e-7 * np.vdot(X, X) and away.sum(axis=1).max() < 1e-6


@pytest.mark.parametrize("n, method", [(3, "hybrid"), (6, "accelerated"), (25, "accelerated")])
def test_the_nearest_correlation_is_that_of_alternating_projections(n, method):
    table = symmetric(n, -1, -0.5, 1) if n == 3 else symmetric(n, -1, 1, 1)
    expected, correction = table, 0
    for _ in range(1500):
        values, vectors = np.linalg.eigh(expected - correction)
        definite = (vectors * values.clip(0)) @ vectors.T
        correction, expected = definite - (expected - correction), definite + np.diag(1 - np.diag(definite))
    answer = mh.solve(mh.nearest_correlation(table), method).answer
    np.testing.assert_allclose(answer, expected, atol=1e-6)
    assert (np.diag(answer) == 1).all() and (answer == answer.T).all() and np.linalg.eigvalsh(answer)[0] > -1e-13


@pytest.mark.parametrize(
    "repair, table",
    [
        (mh.nearest_metric, symmetric(30, 1, 2, 0)),
        (mh.nearest_metric, np.abs(np.subtract.outer(*[np.linspace(0, 1, 11)] * 2))),
        (mh.nearest_metric, symmetric(2, 1, 2, 0)),
        (mh.nearest_correlation, symmetric(20, -0.05, 0.05, 1)),
        (mh.nearest_correlation, np.ones((7, 7))),
    ],
)
def test_a_valid_table_comes_back_unchanged(repair, table):
    assert np.array_equal(mh.solve(repair(table)).answer, table)


@pytest.mark.parametrize(
    "text, words",
    [
        ("0,1,2\n1,0,2\n", "2×3, but it must be square: row 1, column 3"),
        (",a,b\na,0,1\nb,2,0\n", r"row 1 \(a\), column 2 \(b\) holds 1, but row 2 \(b\), column 1 \(a\) holds 2"),
        ("0,1,2\n1,0,\n2,1,0\n", "row 2, column 3: the cell is empty"),
        (",a,b\na,0,NA\nb,2,0\n", "row 2, column 3: 'NA' is not a number"),
        ("0,1\n1,5\n", "5 at row 2, column 2"),
    ],
)
def test_a_bad_table_is_refused_by_its_cell(text, words):
    Path("table.csv").write_text(text)
    with pytest.raises(mh.InputError, match=f"table.csv.*{words}"):
        mh.load("metric", table="table.csv")


def test_labels_carry_over_and_stay_text():
    rows = ['km;Zürich;=1+1;"A, B"', "Zürich;0;1;5", "=1+1;1;0;1", '"A, B";5;1;0']
    Path("roads.csv").write_text("\r\n".join(rows), encoding="cp1252")
    assert cli("solve", "metric", "--set", "table=roads.csv", "--answer", "fixed.csv").code == 0
    header, *body = csv.reader(Path("fixed.csv").read_text(encoding="utf-8-sig").splitlines())
    assert header == ["km", "Zürich", "'=1+1", "A, B"] and [row[0] for row in body] == header[1:]
    np.testing.assert_allclose(np.array([row[1:] for row in body], float), [[0, 2, 4], [2, 0, 2], [4, 2, 0]], atol=1e-9)


def test_a_covariance_table_gets_a_warning_and_the_summary_says_how_to_get_the_answer():
    Path("table.csv").write_text("4,1\n1,9\n")
    done = cli("solve", "correlation", "--set", "table=table.csv")
    assert "diagonal is far from 1" in done.err and "resume correlation-run.h5 --answer answer.csv" in done.out
