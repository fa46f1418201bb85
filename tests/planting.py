"""Problems with a planted answer: x0 is the answer plus a vector of the normal cone there."""

import numpy as np
from scipy import sparse

import mpihybrid as mh


def times(M, X):
    return (M @ X[:, :, None])[:, :, 0]


def _gaps(random, count, binding):
    gaps = random.uniform(0.05, 1, count)
    gaps[random.choice(count, binding, replace=False)] = 0
    return gaps


def half_spaces(random, w, scale, count=300, form="dense"):
    d = len(w)
    A, answer = random.standard_normal((count, d)), random.standard_normal(d)
    if form == "sparse":
        A *= (random.random(A.shape) < 3 / d) | (np.arange(d) == np.arange(count)[:, None] % d)
    gaps = _gaps(random, count, d // 2 + 1)
    x0, upper = answer + (gaps == 0) * random.uniform(0.2, 1, count) @ A / w, scale * (A @ answer + gaps)

    def project(X, idx):
        a = A[idx]
        return X - (np.maximum(np.vecdot(a, X) - upper[idx], 0) / np.vecdot(a, a / w))[:, None] * a / w

    family = (
        mh.Mappings(count, project)
        if form == "function"
        else mh.Linear(sparse.csr_array(A) if form == "sparse" else A, upper=upper)
    )
    return mh.Problem(scale * x0, mappings=family, weights=w, solution=scale * answer)


def balls(random, w, scale, count=200, form="built-in"):
    d = len(w)
    answer = random.standard_normal(d)
    outward = random.standard_normal((count, d)) + 2  # they lean one way, so that the balls share an interior
    gaps = _gaps(random, count, d // 2 + 1)
    centers, radii = scale * (answer - outward), scale * (np.sqrt(outward**2 @ w) + gaps)
    family = mh.Balls(centers, radii)
    if form == "constraints":
        family = mh.Constraints(
            count, lambda X, idx: (X - centers[idx]) ** 2 @ w - radii[idx] ** 2, lambda X, idx: 2 * (X - centers[idx])
        )
    x0 = answer + (gaps == 0) * random.uniform(0.1, 0.3, count) @ outward
    return mh.Problem(scale * x0, mappings=family, weights=w, solution=scale * answer)


def flats(random, w, scale, form="affine", skew=0.3, symmetric=1.0):
    """Three singular monotone operators of rank 2, whose common zeros form a flat inside a box."""
    d, root = len(w), np.sqrt(w)
    bases = np.linalg.qr(random.standard_normal((3, d, 2)))[0]
    M = bases @ np.array([[symmetric, skew], [-skew, symmetric]]) @ bases.mT * root / root[:, None]
    answer = scale * random.uniform(-0.5, 0.5, d)
    away = np.hstack(bases) @ random.standard_normal(6) / root
    q = -M @ answer

    def operator(X, idx):
        return times(M[idx], X) + q[idx]

    forms = {
        "affine": lambda: {"equilibria": mh.AffineVI(M, q)},
        "operator": lambda: {"equilibria": mh.Equilibria(3, operator, 1 / (1 + skew**2))},
        "gradient": lambda: {"equilibria": mh.Equilibria(3, gradient=operator)},
        "affine mapping": lambda: {"mappings": mh.AffineMappings(np.eye(d) - 3 * M, -3 * q)},
        "mapping": lambda: {"mappings": mh.Mappings(3, lambda X, idx: X - 3 * operator(X, idx), kappa=0.4)},
    }
    x0 = answer + scale * away / np.abs(away).max()
    return mh.Problem(x0, mh.Box(-2 * scale, 2 * scale), **forms[form](), weights=w, solution=answer)


def contractions(random, w, scale, closed_form):
    """Two maps that each shrink one coordinate towards the answer's, declared asymptotic with a slow k_n."""
    answer = scale * random.standard_normal(len(w))
    rates = np.where(np.eye(2, len(w)), 0.5, 1.0)

    def power(X, idx, n):
        return np.where(rates[idx] < 1, answer + (X - answer) * rates[idx] ** n, X)

    family = mh.Mappings(
        2, lambda X, idx: power(X, idx, 1), k=lambda n: 1 + 1 / n, power=power if closed_form else None
    )
    x0 = answer + scale * (np.arange(len(w)) < 2)
    return mh.Problem(x0, mappings=family, weights=w, omega=2 * np.sqrt(answer**2 @ w), solution=answer)


KINDS = {
    "half-spaces": half_spaces,
    "sparse half-spaces": lambda *given: half_spaces(*given, form="sparse"),
    "projections": lambda *given: half_spaces(*given, form="function"),
    "balls": balls,
    "constraints": lambda *given: balls(*given, form="constraints"),
    "affine": flats,
    "skew": lambda *given: flats(*given, symmetric=0.0),
    "operator": lambda *given: flats(*given, form="operator"),
    "gradient": lambda *given: flats(*given, form="gradient"),
    "affine mapping": lambda *given: flats(*given, form="affine mapping"),
    "mapping": lambda *given: flats(*given, form="mapping"),
    "orbits": lambda *given: contractions(*given, closed_form=False),
    "powers": lambda *given: contractions(*given, closed_form=True),
}


def planted(kind, seed=0, d=8, scale=1.0, weighted=True):
    random = np.random.default_rng(seed)
    return KINDS[kind](random, random.uniform(0.3, 3, d) if weighted else np.ones(d), scale)
