"""Gathers the public names."""

from collections.abc import Iterable
from itertools import groupby
from typing import Any

from numpy.typing import ArrayLike

from ..base.errors import InputError, RunError
from ..files.tables import Table
from ..problem.families.affine import AffineMappings, AffineVI, NashCournot
from ..problem.families.balls import Balls
from ..problem.families.base import Family
from ..problem.families.calls import each
from ..problem.families.constraints import Constraints
from ..problem.families.equilibria import Equilibria
from ..problem.families.linear import Linear
from ..problem.families.mappings import Mappings
from ..problem.families.proximal import Proximal
from ..problem.families.sets import Sets
from ..problem.statement import Problem
from ..repairs.tables import correlation_problem, metric_problem
from ..run.result import Result
from ..sets.balls import Ball, L1Ball
from ..sets.composite import Preimage, Product
from ..sets.flat import Box, Increasing, Polyhedron, Simplex
from ..sets.functions import ConvexSet
from ..sets.semidefinite import Semidefinite
from ..sets.variation import TotalVariation
from .loading import load
from .projector import Projector
from .solving import resume, solve


def project(x0: ArrayLike, sets: Any, *, weights: ArrayLike | None = None, **options: Any) -> Result:
    """The point nearest to x0 that lies in all of the sets. The options and the result are those of `solve`.

    A set is a built-in one, a PyProximal indicator, or a function that projects a point of x0's shape. Families of
    mappings, such as `Linear`, may stand among them.
    """
    families: list[Any] = []
    for is_family, run in groupby(sets if isinstance(sets, Iterable) else [sets], lambda one: isinstance(one, Family)):
        members = list(run)
        families += members if is_family else [Sets(members)]
    return solve(Problem(x0, mappings=families, weights=weights), **options)


def nearest_metric(table: ArrayLike) -> Problem:
    """The problem of the table nearest to this one, in least squares, that obeys every triangle inequality.

    `solve(nearest_metric(table)).answer` is that table.
    """
    return metric_problem(Table(table))


def nearest_correlation(table: ArrayLike) -> Problem:
    """The problem of the correlation matrix nearest to this table, in least squares.

    `solve(nearest_correlation(table)).answer` is that matrix.
    """
    return correlation_problem(Table(table))
