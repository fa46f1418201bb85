"""`check` contradicts wrong constants, and only those."""

import numpy as np
import pytest
from planting import KINDS, planted

import mpihybrid as mh
from mpihybrid.api.built_in import BUILT_IN
from mpihybrid.parallel.instance import Instance
from mpihybrid.parallel.ranks import Ranks
from mpihybrid.verdict.sampling import examine

D = 40
ONE = np.eye(D)[7]  # the one direction in which each faulty member misbehaves


def contradictions(problem, samples=12):
    return [
        finding for finding in examine(Instance(problem, Ranks()).set_up(), 0.5, samples, 0) if finding.contradicted
    ]


def on_third(factor):
    return lambda X, idx, *_: X * np.where((idx[:, None] == 2) & (ONE > 0), factor, 0.5)


@pytest.mark.parametrize("name", BUILT_IN)
def test_the_examples_pass(name):
    assert contradictions(mh.load(name, **({"N": 500, "M": 500} if name == "paper" else {}))) == []


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_sound_problems_pass_at_any_scale(kind, scale):
    assert contradictions(planted(kind, scale=scale), samples=5) == []


@pytest.mark.parametrize(
    "family, claim, true",
    [
        (mh.Mappings(4, on_third(-3), kappa=0.3), "κ", 0.5),
        (mh.Mappings(4, on_third(-1.2), k=lambda n: 1.3 if n == 1 else 100), "k_1", 1.44),
        (mh.Equilibria(4, on_third(4), cocoercivity=1), "cocoercivity", 0.25),
        (mh.Equilibria(4, resolvent=on_third(2)), "resolvent's firm nonexpansiveness", 0.5),
        (mh.Equilibria(4, gradient=on_third(-2)), "gradient's monotonicity", -2),
    ],
)
def test_a_wrong_constant_is_found_with_its_member(family, claim, true):
    (finding,) = contradictions(mh.Problem(np.ones(D), omega=1, **{family.role: family}))
    assert (finding.claim, finding.member) == (claim, f"{family.noun} 3")
    assert finding.observed == pytest.approx(true, rel=0.1)


def test_a_weak_bad_direction_beside_strong_good_ones():
    family = mh.Equilibria(1, lambda X, idx: X * np.where(ONE > 0, -0.1, 1), cocoercivity=0.9)
    assert [found.claim for found in contradictions(mh.Problem(np.ones(D), equilibria=family))] == ["cocoercivity"]


def test_a_domain_projected_in_the_wrong_norm():
    disc = mh.ConvexSet(lambda x: x / max(1, np.linalg.norm(x)))
    assert contradictions(mh.Problem([2, 1], disc)) == []
    assert [found.family for found in contradictions(mh.Problem([2, 1], disc, weights=[1, 10]))] == ["domain"]


@pytest.mark.parametrize(
    "family, claim",
    [
        (mh.Equilibria(1, resolvent=lambda X, idx, r: X / 2), "resolvent's distance from the domain"),
        (mh.Mappings(1, lambda X, idx: X / 2, power=lambda X, idx, n: X / n), "power's distance from repeated apply"),
        (mh.Constraints(1, lambda X, idx: 5 - (X**2).sum(axis=1), lambda X, idx: -2 * X), "convexity margin"),
    ],
)
def test_other_broken_promises(family, claim):
    assert [found.claim for found in contradictions(mh.Problem([1, 1], mh.Box(-1, 1), **{family.role: family}))] == [
        claim
    ]


def test_a_set_whose_function_is_no_projection():
    """It clips and then scales, which lands in the set but not at its nearest point."""
    sets = [mh.Box(), lambda x: x.clip(-1, 1), lambda x: (y := x.clip(-1, 0.2)) / max(1, np.linalg.norm(y))]
    assert contradictions(mh.Problem(np.ones(D), mappings=mh.Sets(sets[:2]))) == []
    (finding,) = contradictions(mh.Problem(np.ones(D), mappings=mh.Sets(sets)))
    assert finding.member == "mapping 3 (lambda)"
