"""Families of every sort at once, with sizes that no number of ranks divides evenly. The origin solves them all."""

import numpy as np

import mpihybrid as mh

random, d = np.random.default_rng(5), 12
roots, turn = random.standard_normal((5, d, 1)), np.linalg.qr(random.standard_normal((d, 3)))[0]
centers = random.standard_normal((1003, d)) + 1

problem = mh.Problem(
    3 * random.standard_normal(d),
    mh.Box(-4, 4),
    equilibria=[
        mh.AffineVI(roots @ roots.mT),
        mh.Equilibria(7, lambda X, idx: np.tanh(X @ turn * (1 + idx[:, None]) / 7) @ turn.T, cocoercivity=1.0),
    ],
    mappings=[
        mh.Linear(random.standard_normal((30_011, d)) + 1, upper=random.uniform(0.5, 2, 30_011)),
        mh.Balls(centers, np.linalg.norm(centers, axis=1) + 0.3),
        mh.Mappings(1, lambda X, idx: X - 2.5 * X @ turn[:, :1] @ turn[:, :1].T, kappa=0.2),
    ],
)
