"""A model that needs only NumPy, for interpreters that load no peer."""

import numpy as np


def random_map(order, rate, seed=0):
    """D0 and D1 of a MAP with slow switching among all its phases, at rates that differ."""
    rng = np.random.default_rng(seed)
    D0, D1 = rng.random((2, order, order)) * 0.2 / order
    D1 += np.diag(rng.uniform(0.2, 1.8, order))
    D0 -= np.diag((D0 + D1).sum(axis=1))
    pi = np.linalg.solve(np.vstack([(D0 + D1).T[:-1], np.ones(order)]), np.eye(order)[-1])
    return D0 * rate / (pi @ D1).sum(), D1 * rate / (pi @ D1).sum()
