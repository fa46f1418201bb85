"""A problem means what its arrays held when it was made."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mpihybrid as mh
from mpihybrid.problem.data import MOST_COPIED

# Each is solved by (1, 1) from (5, 5) while the array holds ones.
USES = {
    "limits": lambda a: {"mappings": mh.Linear(np.eye(2), upper=a)},
    "a series": lambda a: {"mappings": mh.Linear(np.eye(2), upper=pd.Series(a, copy=False))},
    "a row": lambda a: {"mappings": mh.Linear(a[None], upper=2)},
    "sparse rows": lambda a: {"mappings": mh.Linear(sparse.csr_array((a, [0, 1], [0, 1, 2])), upper=1)},
    "the domain": lambda a: {"domain": mh.Box(upper=a)},
    "a piece": lambda a: {"mappings": mh.Sets([mh.Product([mh.Box(upper=a)], [2])])},
    "a preimage": lambda a: {"mappings": mh.Sets([mh.Preimage(np.eye(2), mh.Box(upper=a))])},
    "centers": lambda a: {"mappings": mh.Balls(a[None], 0)},
    "a vector": lambda a: {"mappings": mh.AffineMappings(np.zeros((2, 2)), a)},
    "listed matrices": lambda a: {"equilibria": mh.AffineVI([sparse.csr_array((a, [0, 1], [0, 1, 2]))], -1)},
}


@pytest.mark.parametrize("use", USES)
def test_a_small_array_is_copied(use):
    array = np.ones(2)
    problem = mh.Problem([5, 5], **USES[use](array))
    projector = mh.Projector(problem)
    for value in (0.5, 2):
        array[:] = value
        assert mh.solve(problem).x == pytest.approx([1, 1]) and projector([5, 5]).x == pytest.approx([1, 1])


def test_a_list_is_copied_and_a_new_problem_sees_the_change():
    limits = [1, 1]
    rows = mh.Linear(np.eye(2), upper=limits)
    first = mh.Problem([5, 5], mappings=rows)
    limits[0] = 3
    assert mh.solve(first).x == pytest.approx([1, 1])
    assert mh.solve(mh.Problem([5, 5], mappings=rows)).x == pytest.approx([3, 1])


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, sparse.coo_array])
def test_a_change_to_a_large_array_is_refused(form):
    A = form(np.ones((MOST_COPIED // 32 + 1, 32)))
    problem = mh.Problem(np.full(32, 5), mappings=mh.Linear(A, upper=32))
    projector = mh.Projector(problem)
    assert projector(np.full(32, 5)).x == pytest.approx(1)
    (A.data if sparse.issparse(A) else A)[::50] *= 2
    for job in (lambda: mh.solve(problem), lambda: projector(np.full(32, 4))):
        with pytest.raises(mh.InputError, match=r"A of mappings\[0\] has changed"):
            job()
