"""Gathers the public names."""

from numpy.typing import ArrayLike

from ..base.errors import InputError, RunError
from ..files.tables import Table
from ..problem.families.affine import AffineMappings, AffineVI, NashCournot
from ..problem.families.balls import Balls
from ..problem.families.calls import each
from ..problem.families.constraints import Constraints
from ..problem.families.equilibria import Equilibria
from ..problem.families.linear import Linear
from ..problem.families.mappings import Mappings
from ..problem.families.proximal import Proximal
from ..problem.statement import Problem
from ..repairs.tables import correlation_problem, metric_problem
from ..run.result import Result
from ..sets.curved import Ball, ConvexSet
from ..sets.flat import Box, Polyhedron, Simplex
from .loading import load
from .solving import resume, solve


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
