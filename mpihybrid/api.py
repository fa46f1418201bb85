"""Gathers the public names."""

from numpy.typing import ArrayLike

from .domains.curved import Ball, ConvexSet
from .domains.flat import Box, Polyhedron, Simplex
from .errors import InputError, RunError
from .families.affine import AffineMappings, AffineVI, NashCournot
from .families.balls import Balls
from .families.calls import each
from .families.constraints import Constraints
from .families.equilibria import Equilibria
from .families.linear import Linear
from .families.mappings import Mappings
from .families.proximal import Proximal
from .files.tables import Table
from .loading import load
from .problem import Problem
from .repair import correlation_problem, metric_problem
from .result import Result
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
