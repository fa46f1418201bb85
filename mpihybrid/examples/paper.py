"""The numerical example of the paper."""

from ..problem.families.paper import QuadraticMappings, TangentEquilibria
from ..problem.statement import Problem
from ..sets.flat import Box


def paper(N: int = 2_000_000, M: int = 3_000_000) -> Problem:
    """The paper's own example on [−1, 1], with N equilibria and M mappings."""
    # The solutions of the equilibria end at ξ_1, and the fixed points of the mappings at 0.
    solution = min(-1 + 2 / (N + 1) if N else 1.0, 0.0 if M else 1.0)
    return Problem(1.0, Box(-1, 1), TangentEquilibria(N), QuadraticMappings(M), solution=solution)
