"""Variational inequalities with planted answers."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.csgraph import dijkstra

import mpihybrid as mh


def _membrane(random, n, wind):
    """M, q, the ground and the answer. The membrane lies on the ground within a disc, which pushes it up."""
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(n, n))
    M = sparse.kronsum(line + sparse.diags_array([-wind, wind], offsets=[-1, 1], shape=(n, n)), line, format="csr")
    east, north = (axis.ravel() for axis in np.meshgrid(*[np.linspace(-1, 1, n + 2)[1:-1]] * 2))
    answer, gap = (1 - east**2) * (1 - north**2), (np.hypot(east, north) - random.uniform(0.3, 0.5)).clip(0) ** 2
    return M, (gap == 0) * random.uniform(1, 2, n * n) / n**2 - M @ answer, answer - gap, answer


def obstacle(random, n=130, wind=0.0):
    M, q, ground, answer = _membrane(random, n, wind)
    return mh.Problem(0, mh.Box(ground), mh.AffineVI(M, q), solution=answer)


def small_obstacle(random):
    return obstacle(random, 45)


def obstacle_in_wind(random):
    return obstacle(random, 80, 0.1)


def scenarios(random, count=16, n=40):
    """Each is an obstacle problem on a patch of its own."""
    Ms, qs, grounds, answers = zip(*(_membrane(random, n, 0.1) for _ in range(count)), strict=True)
    places = [sparse.eye_array(n * n, count * n * n, k=k * n * n) for k in range(count)]
    matrices = [sparse.csr_array(P.T @ M @ P) for P, M in zip(places, Ms, strict=True)]
    family = mh.AffineVI(matrices, [q @ P for P, q in zip(places, qs, strict=True)])
    return mh.Problem(0, mh.Box(np.concatenate(grounds)), family, solution=np.concatenate(answers))


def stiffening_obstacle(random, n=50, with_jacobian=True):
    M, q, ground, answer = _membrane(random, n, 0.0)
    jacobian = (lambda x, _: M + sparse.diags_array(3 * x**2 / n**2)) if with_jacobian else None
    member = mh.Equilibria(1, gradient=lambda X, _: X @ M + q + (X**3 - answer**3) / n**2, jacobian=jacobian)
    return mh.Problem(np.zeros(n * n), mh.Box(ground), member, solution=answer)


def obstacle_by_values(random):
    return stiffening_obstacle(random, with_jacobian=False)


def _games(random, count, d):
    """Strongly monotone, and far from symmetric."""
    B = random.standard_normal((count, d, d))
    return 1e-4 * np.eye(d) + (B - B.mT) / d**0.5


def games_in_a_box(random, count=300, d=30):
    M, answer = _games(random, count, d), random.random(d) * (np.arange(d) % 3 > 0)
    q = (answer == 0) * random.random((count, d)) - M @ answer
    return mh.Problem(np.ones(d), mh.Box(0), mh.AffineVI(M, q), solution=answer)


def games_in_a_ball(random, count=20, d=100):
    M, answer = _games(random, count, d), random.standard_normal(d)
    q = -1e-3 * random.random((count, 1)) * answer - M @ answer
    return mh.Problem(np.zeros(d), mh.Ball(0, np.linalg.norm(answer)), mh.AffineVI(M, q), solution=answer)


def games_as_functions(random, count=200, d=10):
    """Each is skew in one plane, and all those planes lie in the first six unknowns."""
    B, answer = random.standard_normal((count, d, 2)) * (np.arange(d) < 6)[:, None], random.standard_normal(d)
    M = B @ [[0, 1], [-1, 0]] @ B.mT
    family = mh.Equilibria(count, gradient=lambda X, i: np.vecdot(M[i], (X - answer)[:, None]))
    return mh.Problem(answer + (np.arange(d) < 6), equilibria=family, solution=answer)


def least_squares(random, count=5, d=300):
    """Each has a flat of solutions."""
    A, answer = random.standard_normal((count, 20, d)) * np.geomspace(1, 1e-3, 20)[:, None], random.standard_normal(d)
    x0 = answer + np.linalg.qr(np.vstack(A).T)[0] @ random.standard_normal(20 * count)
    return mh.Problem(x0, equilibria=mh.AffineVI(A.mT @ A, -A.mT @ A @ answer), solution=answer)


def unbounded_market(random, d=100):
    """Along the direction of ones, M does nothing and the cost falls."""
    B = random.standard_normal((d, d))
    B -= B.mean(axis=1, keepdims=True)
    return mh.Problem(np.zeros(d), mh.Box(0), mh.AffineVI(B.T @ B, -random.random(d))), lambda named: float(
        named != [1]
    )


def budget(random, d=30):
    """The most of Σ w·log x gives each its share."""
    shares = random.dirichlet(np.full(d, 5))
    logarithms = mh.Proximal(lambda x, tau: (x + np.sqrt(x**2 + 4 * tau * shares)) / 2)
    return mh.Problem(np.full(d, 1e5 / d), mh.Simplex(1e5), logarithms, solution=1e5 * shares)


def contacts(count, seed):
    """A singular W, q, the slopes, x0 and the answer. Contacts stick, slide, open, or stick on the edge of sliding."""
    random, kinds = np.random.default_rng(seed), np.arange(count) % 4
    slopes, angles = random.uniform(0.2, 1, (count, 1)), random.uniform(0, 7, count)
    ones, sideways = np.ones((count, 1)), np.c_[np.cos(angles), np.sin(angles)]
    edge, outward = np.c_[ones, slopes * sideways], np.c_[-slopes, sideways]
    kinds = kinds[:, None]
    forces = np.select([kinds == 0, kinds == 2], [np.c_[ones, slopes * sideways / 2], 0 * edge], edge)
    speeds = np.select([kinds == 1, kinds == 2], [-outward, np.c_[2 * ones, sideways]], 0 * edge)
    J = sparse.random_array((count, 3 * count), density=2 / count, rng=random, data_sampler=random.standard_normal)
    W = sparse.csr_array(J.T @ J)
    # Any push is normal to the solutions at an open contact, and any across the ray at a sliding one.
    across = np.c_[0 * ones, -sideways[:, 1], sideways[:, 0]]
    pushes = np.select([kinds == 1, kinds == 2, kinds == 3], [across, edge, outward], 0 * edge)
    x0 = forces + pushes + (W @ random.standard_normal(3 * count)).reshape(-1, 3)
    return W, speeds.ravel() - W @ forces.ravel(), slopes.ravel(), x0, forces


def friction(random, count=300):
    W, q, slopes, x0, forces = contacts(count, random.integers(1000))
    return mh.Problem(x0, mh.Cone(slopes), mh.AffineVI(W, q), solution=forces)


def traffic(random, zones=25, roads=40, vehicles=1e3):
    """Each zone sends its drivers over the same parallel roads, of which the first five are too slow to be used.

    The answer is a sum of a part for each zone and a part for each road, so it has the least norm of all equilibria.
    """
    answer = vehicles * (random.uniform(1, 2, (zones, 1)) + random.uniform(0, 1, roads)) * (np.arange(roads) >= 5)
    capacity, free_time = np.maximum(vehicles, answer.sum(axis=0)), np.where(np.arange(roads) < 5, 3, 1)
    totals, d = sparse.hstack([sparse.eye_array(roads)] * zones, format="csr"), answer.size
    rows = sparse.vstack((sparse.kron(sparse.eye_array(zones), np.ones((1, roads))), sparse.eye_array(d)))
    drivers = mh.Equilibria(
        1,
        gradient=lambda X, _: (free_time + (X @ totals.T / capacity) ** 4) @ totals,
        jacobian=lambda x, _: totals.T @ sparse.diags_array(4 * (totals @ x) ** 3 / capacity**4) @ totals,
    )
    sent = answer.sum(axis=1)
    domain = mh.Polyhedron(rows, np.r_[sent, np.zeros(d)], np.r_[sent, np.full(d, np.inf)])
    return mh.Problem(np.zeros(d), domain, drivers, solution=answer.ravel())


def ring_road(random, zones=25):
    """Flows by origin, in vehicles and minutes. No answer is planted, so its optimality conditions judge it."""
    ring = np.arange(zones)
    starts, ends = np.r_[ring, ring[::2]], np.r_[ring + 1, ring[::2] + 4] % zones
    tails, heads, links = np.r_[starts, ends], np.r_[ends, starts], np.arange(2 * len(starts))
    free_time, capacity = random.uniform(2, 10, len(links)), random.uniform(5e3, 2e4, len(links))
    trips = random.uniform(100, 1200, (zones, zones)) * (1 - np.eye(zones))
    nodes = sparse.csr_array((np.repeat([-1.0, 1], len(links)), (np.r_[tails, heads], np.r_[links, links])))
    balance, arrivals = sparse.block_diag([nodes] * zones), (trips - np.diag(trips.sum(axis=1))).ravel()
    totals, d = sparse.hstack([sparse.eye_array(len(links))] * zones, format="csr"), zones * len(links)

    def minutes(flows):
        return free_time * (1 + 0.15 * (flows / capacity) ** 4)

    def jacobian(x, _):
        return totals.T @ sparse.diags_array(0.6 * free_time * (totals @ x) ** 3 / capacity**4) @ totals

    def error(x):
        """No driver has a quicker route, and no flows with the same totals lie at an acute angle to x."""
        times = minutes(flows := totals @ x)
        quickest = np.vdot(trips, dijkstra(sparse.csr_array((times, (tails, heads)))))
        level = linprog(x, A_eq=sparse.vstack((balance, totals)), b_eq=np.r_[balance @ x, flows]).fun
        return max(abs(times @ flows / quickest - 1), abs(level / (x @ x) - 1), np.abs(balance @ x - arrivals).max())

    domain = mh.Polyhedron(
        sparse.vstack((balance, sparse.eye_array(d))), np.r_[arrivals, np.zeros(d)], np.r_[arrivals, np.full(d, np.inf)]
    )
    drivers = mh.Equilibria(1, gradient=lambda X, _: minutes(X @ totals.T) @ totals, jacobian=jacobian)
    return mh.Problem(np.zeros(d), domain, drivers), error
