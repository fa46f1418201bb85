"""Planted members of every kind, in any units. The answer is only scaled with x."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

import mpihybrid as mh


class Units(NamedTuple):
    x: float = 1.0
    factor: float = 1.0  # on an operator, a row or a constraint; each further member has the inverse of the last
    weights: float = 1.0


class Plant:
    """Each method gives a member that holds the answer, and keeps one of its normals there."""

    def __init__(self, random, d, units):
        self.random, self.d, self.unit, self.factor = random, d, units.x, units.factor
        self.w = units.weights * random.uniform(0.3, 3, d)
        self.answer, self.normals = units.x * random.standard_normal(d), []

    def _norms(self, X):
        return np.sqrt(X**2 @ self.w)

    def _center(self):
        outward = self.unit * self.random.standard_normal(self.d)
        self.normals.append(outward)
        return self.answer - outward, self._norms(outward)

    def _miss(self):
        """From a ball to each row."""
        center, radius = self._center()
        return lambda X: (X - center) * (1 - radius / self._norms(X - center).clip(radius))[..., None]

    def _rows(self):
        A = self.factor * self.random.standard_normal((4, self.d))
        self.normals.append((A[0] + A[1]) / self.w)
        return A, A @ self.answer + self.factor * self.unit * (np.arange(4) > 1)

    def _matrix(self, skew):
        """Monotone, of rank 2 and of norm about 1."""
        roots = np.sqrt(self.w)[:, None]
        Q = np.linalg.qr(self.random.standard_normal((self.d, 2)))[0]
        self.normals.append(Q / roots @ self.random.standard_normal(2))
        return Q / roots @ [[1 - skew, skew], [-skew, 1 - skew]] @ (Q * roots).T

    def linear(self):
        A, upper = self._rows()
        return mh.Linear(A, upper=upper)

    def sparse_linear(self):
        A, upper = self._rows()
        return mh.Linear(sparse.csr_array(A), upper=upper)

    def polyhedron(self):
        A, upper = self._rows()
        return mh.Sets([mh.Polyhedron(A, upper=upper)])

    def box(self):
        side = np.r_[1, self.random.choice([-1, 0, 0], self.d - 1)]
        self.normals.append(1.0 * side)
        return mh.Sets([mh.Box(self.answer - self.unit * (side >= 0), self.answer + self.unit * (side <= 0))])

    def ball(self):
        return mh.Sets([mh.Ball(*self._center())])

    def balls(self):
        center, radius = self._center()
        return mh.Balls([center, self.answer], [radius, radius])

    def l1_ball(self):
        offset = self.unit * self.random.standard_normal(self.d)
        self.normals.append(np.sign(offset) / self.w)
        return mh.Sets([mh.L1Ball(np.abs(offset).sum(), self.answer - offset)])

    def preimage(self):
        A = self.factor * self.random.standard_normal((3, self.d))
        outward = self.factor * self.unit * self.random.standard_normal(3)
        self.normals.append(outward @ A / self.w)
        return mh.Sets([mh.Preimage(A, mh.Ball(A @ self.answer - outward, np.linalg.norm(outward)))])

    def projection(self):
        miss = self._miss()
        return mh.Sets([lambda x: x - miss(x)])

    def constraint(self):
        (center, radius), factor = self._center(), self.factor
        return mh.Constraints(
            1, lambda X, _: factor * (self._norms(X - center) ** 2 - radius**2), lambda X, _: 2 * factor * (X - center)
        )

    def mapping(self):
        miss = self._miss()
        return mh.Mappings(1, lambda X, _: X - 3 * miss(X), kappa=1 / 3)

    def affine_mapping(self):
        M = self._matrix(0.3)
        return mh.AffineMappings(np.eye(self.d) - M, M @ self.answer)

    def operator(self):
        miss, factor = self._miss(), self.factor
        return mh.Equilibria(1, lambda X, _: factor * miss(X), 1 / factor)

    def gradient(self):
        miss, factor = self._miss(), self.factor
        return mh.Equilibria(1, gradient=lambda X, _: factor * miss(X))

    def skew_gradient(self):
        M = self.factor * self._matrix(1.0)
        return mh.Equilibria(1, gradient=lambda X, _: (X - self.answer) @ M.T)

    def resolvent(self):
        miss, factor = self._miss(), self.factor
        return mh.Equilibria(1, resolvent=lambda X, _, r: X - r * factor / (1 + r * factor) * miss(X))

    def operator_and_resolvent(self):
        first, second, factor = self._miss(), self._miss(), self.factor
        resolvent = lambda X, _, r: X - r * factor / (1 + r * factor) * second(X)  # noqa: E731
        return mh.Equilibria(1, lambda X, _: factor * first(X), 1 / factor, resolvent)

    def proximal(self):
        """Half the squared distance to a half-space, times the factor."""
        a, factor = self.random.standard_normal(self.d), self.factor
        self.normals.append(a / self.w)
        return mh.Proximal(lambda x, t: x - t * factor / (1 + t * factor) * max(a @ (x - self.answer), 0) * a / (a @ a))

    def affine(self):
        M = self.factor * self._matrix(0.3)
        return mh.AffineVI(M, -M @ self.answer)

    def skew_affine(self):
        M = self.factor * self._matrix(1.0)
        return mh.AffineVI(M, -M @ self.answer)

    def game(self):
        M = self.factor * self._matrix(0.0)
        return mh.NashCournot(M, M / 2, -1.5 * M @ self.answer)


KINDS = [name for name in vars(Plant) if not name.startswith("_")]


def in_units(kinds, units, seed=0, d=8, conflict=False):
    """With `conflict`, a ball around x0 falls short of the answer."""
    plant, members = Plant(np.random.default_rng(seed), d, units), []
    for kind in kinds:
        members.append(getattr(plant, kind)())
        plant.factor = 1 / plant.factor
    x0 = plant.answer + units.x * sum(normal / np.abs(normal).max() for normal in plant.normals)
    if conflict:
        members.append(mh.Sets([mh.Ball(x0, 0.9 * plant._norms(x0 - plant.answer))]))
    equilibria, mappings = ([one for one in members if one.role == role] for role in ("equilibria", "mappings"))
    return mh.Problem(x0, None, equilibria, mappings, weights=plant.w, solution=plant.answer)
