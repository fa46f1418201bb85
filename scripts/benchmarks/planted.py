"""Problems whose answer is known, because x0 is placed in the normal cone there."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Polyhedron(NamedTuple):
    x0: Any
    A: Any
    lower: Any
    upper: Any
    answer: Any


def half_spaces(count: int, d: int = 100, seed: int = 1) -> Polyhedron:
    """Random unit normals at about distance 1 from the origin, of which 85% of d bind."""
    random = np.random.default_rng(seed)
    A = random.standard_normal((count, d))
    A /= np.sqrt(np.vecdot(A, A))[:, None]
    answer = random.standard_normal(d)
    answer *= 1.6 / np.linalg.norm(answer)
    binding, gaps = _closest(0.5 + random.random(count) - A @ answer, int(0.85 * d))
    x0 = answer + (0.1 + 0.9 * random.random(len(binding))) @ A[binding]
    return Polyhedron(x0, A, np.full(count, -np.inf), A @ answer + gaps, answer)


def balls(count: int, d: int = 50, seed: int = 1) -> tuple[Any, Any, Any, Any]:
    """x0, centers, radii and the answer, on 60% of d of the spheres."""
    random = np.random.default_rng(seed)
    centers, answer = random.standard_normal((count, d)), random.standard_normal(d)
    answer /= np.linalg.norm(answer)
    lengths = np.linalg.norm(answer - centers, axis=1)
    binding, gaps = _closest(np.linalg.norm(centers, axis=1) + 0.5 + random.random(count) - lengths, int(0.6 * d))
    x0 = answer + ((0.1 + 0.9 * random.random(len(binding))) / lengths[binding]) @ (answer - centers[binding])
    return x0, centers, lengths + gaps, answer


def _closest(gaps: Any, count: int) -> tuple[Any, Any]:
    binding = np.argsort(gaps)[:count]
    return binding, (gaps - gaps[binding[-1]]).clip(min=0)


def structured(kind: str, seed: int = 1) -> Polyhedron:
    """Sparse rows: second differences, flows on a grid of two or three dimensions, or a few random entries."""
    random = np.random.default_rng(seed)
    equalities = 0
    if kind == "convex":
        A = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[0, 1, 2], shape=(10_000, 10_002))
    elif kind in ("grid", "cube"):
        side, axes = (100, 2) if kind == "grid" else (12, 3)
        step = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side, side + 1))
        before = [sparse.kron(sparse.eye_array(side**axis), step) for axis in range(axes)]
        flows = sparse.hstack([sparse.kron(M, sparse.eye_array(side ** (axes - 1 - k))) for k, M in enumerate(before)])
        A, equalities = sparse.vstack((flows, -sparse.eye_array(flows.shape[1]))), flows.shape[0]
    else:
        rows, d = {"random": (6000, 3000), "small": (60, 40)}[kind]
        places = np.repeat(np.arange(rows), 5), random.integers(d, size=5 * rows)
        A = sparse.coo_array((random.standard_normal(5 * rows), places), shape=(rows, d))
    A = sparse.csr_array(A)
    count, answer = A.shape[0], random.standard_normal(A.shape[1])
    equal = np.arange(count) < equalities
    binding = equal | (random.random(count) < 0.2)
    upper = A @ answer + ~binding * (0.1 + random.random(count))
    x0 = answer + (binding * (0.1 + random.random(count))) @ A
    return Polyhedron(x0, A, np.where(equal, upper, -np.inf), upper, answer)
