"""Slow transcriptions of the printed algorithms, one member at a time. They share no code with the package."""

import numpy as np
from scipy.optimize import nnls


class Outer:
    """{v : G v ≤ h}, within a ball about the origin if a radius is given, under the inner product sum(w x y)."""

    def __init__(self, w, G=(), h=(), radius=None):
        self.w, self.G, self.h, self.radius = w, list(G), list(h), radius

    def inner(self, x, y):
        return np.sum(self.w * x * y)

    def norm(self, x):
        return np.sqrt(self.inner(x, x))

    def nearer_to(self, z, x, epsilon=0.0):
        """Intersected with {v : ‖z − v‖² ≤ ‖x − v‖² + ε}."""
        return self.below(2 * (x - z), self.inner(x, x) - self.inner(z, z) + epsilon)

    def below(self, a, b):
        return Outer(self.w, [*self.G, self.w * a], [*self.h, b], self.radius)

    def project(self, x):
        point = self._onto_polyhedron(x)
        if self.radius is None or self.norm(point) <= self.radius:
            return point
        inside, outside = 0.0, 1.0
        for _ in range(55):
            t = (inside + outside) / 2
            inside, outside = (t, outside) if self.norm(self._onto_polyhedron(t * x)) <= self.radius else (inside, t)
        return self._onto_polyhedron(inside * x)

    def _onto_polyhedron(self, x):
        if not self.h:
            return x
        G = np.array(self.G)
        system, target = np.vstack((-(G / np.sqrt(self.w)).T, G @ x - self.h)), np.eye(len(x) + 1)[-1]
        misfit = system @ nnls(system, target, maxiter=10_000)[0] - target
        return x - misfit[:-1] / misfit[-1] / np.sqrt(self.w)


def power(S, x, n):
    for _ in range(n):
        x = S(x)
    return x


def furthest(C, points, x):
    index = int(np.argmax([C.norm(point - x) for point in points]))
    return index + 1, points[index]


def hybrid(x0, C, equilibria, mappings, alpha, beta, r, k=None, omega=None):
    """Algorithm 1 if k is given, and otherwise Algorithm 2. Each equilibrium is a pair (T, A)."""
    x, n = C.project(x0), 0
    while True:
        ys = [T(x - r(n) * A(x), r(n)) for T, A in equilibria]
        i, y = furthest(C, ys, x) if ys else (0, x)
        images = [power(S, y, n + 1 if k else 1) for S in mappings] or [y]
        j, z = furthest(C, [alpha(n) * x + (1 - alpha(n)) * (beta(n) * y + (1 - beta(n)) * s) for s in images], x)
        C = C.nearer_to(z, x, (k(n + 1) - 1) * (C.norm(x) + omega) ** 2 if k else 0)
        yield {"x": x, "y": y, "z": z, "i": i, "j": j if mappings else 0}
        x, n = C.project(x0), n + 1


def nakajo_takahashi(x0, C, S, alpha):
    x, n = x0, 0
    while True:
        y = alpha(n) * x + (1 - alpha(n)) * S(x)
        yield {"x": x, "z": y}
        x, n = C.nearer_to(y, x).below(x0 - x, C.inner(x, x0 - x)).project(x0), n + 1


def duan(x0, C, resolvents, mappings, alpha, lam, r):
    x, n = x0, 0
    while True:
        u = x
        for T in resolvents:
            u = T(u, r(n))
        y = alpha(n) * x + (1 - alpha(n)) * (lam(n) * u + (1 - lam(n)) * mappings[n % len(mappings)](u))
        yield {"x": x, "y": u, "z": y, "j": n % len(mappings) + 1}
        C = C.nearer_to(y, x)
        x, n = C.project(x0), n + 1


def anh_hieu(x0, C, mappings, alpha, k, omega):
    x, n = x0, 0
    while True:
        j, y = furthest(C, [alpha(n) * x + (1 - alpha(n)) * power(T, x, n + 1) for T in mappings], x)
        yield {"x": x, "z": y, "j": j}
        C = C.nearer_to(y, x, (k(n + 1) - 1) * (omega + C.norm(x)) ** 2)
        x, n = C.project(x0), n + 1
