"""Properties that the theorem rests on."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from planting import KINDS, planted

import mpihybrid as mh
from jobs import history
from mpihybrid.families import linear
from mpihybrid.qp.pool import Pool


@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=7)
@given(seed=st.integers(0, 1000), exponent=st.sampled_from([-6, 6, -3, 0, 3]), weighted=st.booleans())
def test_no_cut_excludes_the_planted_answer_and_the_run_reaches_it(kind, seed, exponent, weighted):
    scale = 10.0**exponent
    problem = planted(kind, seed, scale=scale, weighted=weighted)
    u, excesses, add = np.sqrt(problem.weights) * problem.solution, [], Pool.add

    def watched(pool, cuts):
        values = cuts.normals @ u
        excesses.extend(np.maximum(values - cuts.facts["upper"], cuts.facts["lower"] - values))
        add(pool, cuts)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Pool, "add", watched)
        patch.setattr(linear, "_STANDING_DENSE_ENTRIES", 0)  # or small families would be handed over unswept
        result = mh.solve(problem, tol=1e-8 * min(1, scale), max_iter=300)
    assert excesses and max(excesses) <= 1e-12 * scale
    assert result.status == "converged"
    assert result.error <= (1e-3 if kind in ("balls", "constraints") else 1e-5) * scale


@pytest.mark.parametrize("method", ["hybrid", "accelerated"])
@pytest.mark.parametrize("kind", ["balls", "operator", "skew"])
def test_the_distance_from_x0_rises_to_that_of_the_answer(kind, method):
    problem = planted(kind)
    result = mh.solve(problem, method, output="run.h5")
    distances, true = history("run.h5")["distance"], np.sqrt((problem.solution - problem.x0) ** 2 @ problem.weights)
    assert np.diff(distances).min() >= -1e-12
    assert result.status == "converged" and true - 1e-6 <= result.distance <= true + 1e-12


def test_idle_cuts_are_dropped_and_the_run_says_when(monkeypatch):
    import h5py

    from mpihybrid import outer

    monkeypatch.setattr(outer, "_MOST_DENSE_ENTRIES", 8 * 40)
    result = mh.solve(planted("half-spaces"), "hybrid", output="run.h5")
    assert result.status == "converged" and result.error < 1e-6 and result.iterations > 100
    with h5py.File("run.h5") as file:
        assert file.attrs["first_dropped_cut"] == 41
        assert len(file["checkpoint/outer/upper"]) <= 41
