"""A linear or convex quadratic program as a problem: its feasible set, or the set of its optimal solutions."""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, Matrix, largest
from ..base.errors import InputError, RunError
from ..base.pacing import remembered
from ..projection.cuts import row_lengths
from ..sets.flat import Box
from .families.linear import Linear
from .inner import linear_vi, spectrum
from .inner.affine import NEGLIGIBLE
from .inner.solution_set import range_rows
from .statement import AnswerForm, Problem

_HIGHS_TOLERANCE = 1e-9
_ZERO_PRICE = 1e-9  # of the terms that a reduced cost is the sum of
_OBJECTIVE_SLACK = 1e-10  # of the objective's terms


class Model(NamedTuple):
    """Minimize sign · (½ xᵀQ x + c x + offset) subject to lower ≤ (A x, x) ≤ upper."""

    A: Matrix
    lower: Array
    upper: Array
    c: Array
    Q: Matrix
    offset: float
    sign: float
    row_names: list[str]
    column_names: list[str]


def feasible_set(model: Model, *more: Linear) -> Problem:
    """The bounds become the domain, and the rows a linear family."""
    count, d = model.A.shape
    rows = Linear(model.A, model.lower[:count], model.upper[:count])
    rows.row_names = model.row_names
    return Problem(np.zeros(d), Box(model.lower[count:], model.upper[count:]), mappings=[rows, *more])


def optimal_set(model: Model) -> Problem:
    """The limits that have a price in one optimal solution bind in all, and the quadratic part is the same in all."""
    c, Q = model.sign * model.c, model.sign * model.Q
    if Q.nnz and spectrum.of_sparse(Q, 0.0, False).modulus < 0:
        wanted = "convex, so it cannot be minimized" if model.sign > 0 else "concave, so it cannot be maximized"
        raise InputError(f"the objective is not {wanted} here. Check the signs of its quadratic part.")
    found = _by_highs(model.A, model.lower, model.upper, 0 * c if Q.nnz else c)
    feasible = found is not None or _by_highs(model.A, model.lower, model.upper, 0 * c) is not None
    why = doubt = ""
    if not feasible:  # the run is left to prove it, and to name the rows
        problem = feasible_set(model)
        doubt = (
            "Stalled: HiGHS finds no point that meets every row, so x is not optimized for the objective. "
            "Widen the rows that barely hold, or rescale them."
        )
    elif (found is None or Q.nnz) and (ray := _ray(model, c, Q)) is not None:
        problem = feasible_set(model, _named(Linear(np.zeros(len(c)), upper=-1), "the objective"))
        why = (
            "Infeasible: there is no optimal solution, because the program is unbounded. The objective improves "
            f"without end along a ray on which {model.column_names[np.abs(ray).argmax()]} changes most. Add a limit."
        )
    elif found is None:
        raise RunError("HiGHS found neither an optimum of the program nor a ray. Rescale its rows and columns.")
    else:
        problem = _face(model, c, Q, *(_quadratic_optimum(model, c, Q, found[0]) if Q.nnz else found))

    def objective(x: Array) -> float:
        return float(x @ (model.Q @ x) / 2 + model.c @ x + model.offset)

    problem.form = AnswerForm(problem.form.shape, model.column_names, objective=objective, why_empty=why, doubt=doubt)
    return problem


def _named(rows: Linear, name: str) -> Linear:
    rows.row_names = [name] * rows.size
    return rows


def _face(model: Model, c: Array, Q: Matrix, u: Array, multipliers: Array) -> Problem:
    """It contains u, so it is never empty. A price too small to tell from 0 is left to the objective's own row."""
    A, gradient, count = model.A, c + Q @ u, model.A.shape[0]
    values, terms = np.r_[A @ u, u], np.abs(c) + abs(Q) @ np.abs(u) + abs(A).T @ np.abs(multipliers[:count])
    # A row's price counts if it matters to the reduced cost of any of its unknowns.
    floor = _ZERO_PRICE * terms + 1e-3 * _ZERO_PRICE * largest(terms)
    weight = abs(A).multiply(1 / np.maximum(floor, 1e-300)).tocsr().max(axis=1).toarray().ravel() if count else []
    priced = np.abs(multipliers) * np.r_[weight, 1 / np.maximum(floor, 1e-300)] > 1
    limit = np.where(multipliers > 0, model.upper, model.lower)
    sizes = np.r_[abs(A) @ np.abs(u), np.abs(u)] + _ZERO_PRICE * largest(u)
    held = (priced & (np.abs(values - limit) <= 1e-6 * sizes)) | (model.lower == model.upper)
    lower, upper = (
        np.where(held, values, np.minimum(model.lower, values)),
        np.where(held, values, np.maximum(model.upper, values)),
    )
    guard = _named(Linear(gradient, upper=gradient @ u + _OBJECTIVE_SLACK * (terms @ np.abs(u))), "the objective")
    guard.stands = False
    more = [guard]
    if Q.nnz:
        curved = range_rows((Q / spectrum.norm_bound(Q)).tocsr())
        curved = curved[np.flatnonzero(row_lengths(curved) > NEGLIGIBLE)]
        more.append(_named(Linear(curved, curved @ u, curved @ u), "the objective"))
    return feasible_set(model._replace(lower=lower, upper=upper), *more)


def _quadratic_optimum(model: Model, c: Array, Q: Matrix, feasible: Array) -> tuple[Array, Array]:
    from scipy.sparse import diags_array

    lengths, unit = row_lengths(model.A), spectrum.norm_bound(Q)
    scales = np.r_[1 / np.where(lengths > 0, lengths, 1), np.ones(len(c))]
    A = (diags_array(scales[: len(lengths)]) @ model.A).tocsr()
    found = linear_vi.solve(
        Q / unit, c / unit, linear_vi.Limits(A, model.lower * scales, model.upper * scales), feasible
    )
    if found.error > _HIGHS_TOLERANCE:
        raise RunError("No solver found an accurate optimum of the quadratic program. Rescale its rows and columns.")
    return found.u, found.multipliers * scales * unit


def _ray(model: Model, c: Array, Q: Matrix) -> Array | None:
    """A verified direction in which a feasible point can go for ever while the objective falls."""
    from scipy.sparse import diags_array, vstack

    count, zeros = model.A.shape[0], np.zeros(Q.shape[0])
    lower, upper = (np.where(np.isfinite(limit), 0.0, limit) for limit in (model.lower, model.upper))
    lower, upper = (
        np.r_[zeros, lower[:count], lower[count:].clip(-1)],
        np.r_[zeros, upper[:count], upper[count:].clip(max=1)],
    )
    A = vstack((Q, model.A), format="csr")
    A = (diags_array(1 / row_lengths(A).clip(1e-300)) @ A).tocsr()  # HiGHS drops small entries
    if (found := _by_highs(A, lower, upper, c)) is None:
        return None
    ray = found[0]
    values, sizes = np.r_[A @ ray, ray], np.r_[abs(A) @ np.abs(ray), np.ones(len(ray))]
    stays = (np.abs(values - values.clip(lower, upper)) <= _HIGHS_TOLERANCE * sizes + 1e-14).all()
    return ray if stays and c @ ray < -1e-7 * (np.abs(c) @ np.abs(ray)) else None


def _by_highs(A: Matrix, lower: Array, upper: Array, c: Array) -> tuple[Array, Array] | None:
    """A vertex that minimizes c x, with its multipliers, positive at upper limits; None if HiGHS finds none."""
    import highspy

    def attempt(unit: float) -> tuple[Any, ...]:
        highs, (count, d) = highspy.Highs(), A.shape
        options = {"output_flag": False, "threads": 1, "small_matrix_value": 1e-12, "large_matrix_value": np.inf}
        options |= dict.fromkeys(("primal_feasibility_tolerance", "dual_feasibility_tolerance"), _HIGHS_TOLERANCE)
        for option, setting in options.items():
            highs.setOptionValue(option, setting)
        highs.addVars(d, lower[count:], upper[count:])
        highs.changeColsCost(d, np.arange(d, dtype=np.int32), c / unit)
        highs.addRows(count, lower[:count], upper[:count], A.nnz, A.indptr[:-1], A.indices, A.data)
        if highs.run() == highspy.HighsStatus.kError:  # the process may already have HiGHS threads, of another number
            highs.setOptionValue("threads", 0)
            highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            return ()
        found = highs.getSolution()
        return np.array(found.col_value), -np.r_[found.row_dual, found.col_dual] * unit

    def work() -> tuple[Any, ...]:
        """Its tolerance is absolute. Large costs are scaled down only if it fails, since small ones would be lost."""
        unit = largest(c) or 1.0
        return attempt(min(1.0, unit)) or (attempt(unit) if unit > 1 else ())

    return remembered("highs", (lower, upper, c), work) or None
