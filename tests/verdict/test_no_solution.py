"""Members that have no solution, and conflicts too slight to prove."""

import numpy as np
import pytest
from scipy import sparse

import mpihybrid as mh

# Each has a direction d ≥ 0 with Mᵀd ≤ 0 and q·d < 0, so that M x + q ≥ 0 fails for every x ≥ 0.
UNSOLVABLE = {
    "constant": ([[0.0]], [-3.0]),
    "symmetric": ([[1.0, -2], [-2, 4]], [-1.0, -1]),
    "skew": ([[0.0, 1], [-1, 0]], [1.0, -1]),
}


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize("name", UNSOLVABLE)
def test_a_complementarity_problem_without_a_solution_is_proved_so(name, unit, form):
    M, q = UNSOLVABLE[name]
    result = mh.solve(mh.Problem(np.zeros(len(q)), mh.Box(0), mh.AffineVI(form(M), unit * np.array(q))), max_iter=20)
    assert (result.status, result.conflict["equilibria"]) == ("infeasible", [1])


def test_a_membrane_that_nothing_holds_up_is_proved_to_fall():
    steps = sparse.eye_array(399, 400, k=1) - sparse.eye_array(399, 400)
    result = mh.solve(mh.Problem(0, mh.Box(upper=1), mh.AffineVI(steps.T @ steps, np.ones(400))), max_iter=20)
    assert (result.status, result.conflict["equilibria"]) == ("infeasible", [1])


def as_gradient(M, q):
    return {"domain": mh.Box(0), "equilibria": mh.Equilibria(1, gradient=lambda X, _: X @ np.array(M).T + q)}


RUNAWAYS = {
    "symmetric": as_gradient(*UNSOLVABLE["symmetric"]),
    "skew": as_gradient(*UNSOLVABLE["skew"]),
    "translation": {"mappings": mh.Mappings(1, lambda X, _: X + 1)},
    "linear cost": {"equilibria": mh.Proximal(lambda x, tau: x + tau)},
    "logarithm": {"domain": mh.Box(0), "equilibria": mh.Proximal(lambda x, tau: (x + np.sqrt(x**2 + 4 * tau)) / 2)},
}


@pytest.mark.parametrize("name", RUNAWAYS)
def test_a_function_without_a_solution_does_not_ask_for_more_time(name):
    result = mh.solve(mh.Problem([1, 2], **RUNAWAYS[name]), max_iter=500)
    assert result.status == "stalled"
    assert "no solution" in result.message


@pytest.mark.parametrize("answer", [1e9, 1e30])
def test_a_solution_far_from_x0_is_still_found(answer):
    result = mh.solve(mh.Problem([0, 0], equilibria=mh.Equilibria(1, gradient=lambda X, _: X - answer)))
    assert result.status == "converged"
    assert result.x == pytest.approx([answer, answer], rel=1e-7)


@pytest.mark.parametrize("seed", range(8))
def test_a_slight_conflict_does_not_send_x_far_away(seed):
    """The mapping's fixed points form a flat, and the row passes it by."""
    random = np.random.default_rng(seed)
    B, on_it = np.linalg.qr(random.standard_normal((20, 4)))[0], random.standard_normal(20)
    turn = B @ (np.linalg.qr(random.standard_normal((4, 4)))[0] - np.eye(4)) / 2 @ B.T
    normal = random.standard_normal(20) @ turn
    members = [mh.Mappings(1, lambda X, _: X + (X - on_it) @ turn.T), mh.Linear(normal, lower=normal @ on_it + 1e-6)]
    result = mh.solve(mh.Problem(on_it + random.standard_normal(20), mappings=members), max_iter=300)
    assert result.status in ("infeasible", "stalled")
    assert "meets every member" not in result.message
    assert result.status == "infeasible" or result.distance < 100
