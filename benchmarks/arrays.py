"""Models that need only NumPy, for interpreters that load no peer."""

import numpy as np


def _with_rate(D0, D1, rate):
    order = len(D0)
    D0 = D0 - np.diag((D0 + D1).sum(axis=1))
    pi = np.linalg.solve(np.vstack([(D0 + D1).T[:-1], np.ones(order)]), np.eye(order)[-1])
    return D0 * rate / (pi @ D1).sum(), D1 * rate / (pi @ D1).sum()


def random_map(order, rate, seed=0):
    """D0 and D1 of a MAP with slow switching among all its phases, at rates that differ."""
    rng = np.random.default_rng(seed)
    D0, D1 = rng.random((2, order, order)) * 0.2 / order
    return _with_rate(D0, D1 + np.diag(rng.uniform(0.2, 1.8, order)), rate)


def uniform_map(order, rate, seed=0):
    """A MAP with uniform random entries, which forgets its phase at once."""
    return _with_rate(*np.random.default_rng(seed).random((2, order, order)), rate)


def ladder_map(order, rate, seed=0):
    """An MMPP that steps slowly up and down a ladder of rates."""
    steps = 0.2 * (np.eye(order, k=1) + np.eye(order, k=-1))
    rates = np.sort(np.random.default_rng(seed).uniform(0.2, 1.8, order))
    return _with_rate(steps, np.diag(rates), rate)
