"""The models that the benchmarks solve, as plain arrays, and the peers that solve them too."""

import numpy as np
from line_solver.lib.thirdparty.butools.queues import MAPMAP1

Q = np.array([[-0.1, 0.1], [0.1, -0.1]])
RATES = np.array([1.0, 0.3])


def mmpp_batch(count):
    """Generators, rates and mean service times of different MMPP(2) queues, at loads to 0.95."""
    rng = np.random.default_rng(0)
    up, down = rng.uniform(0.01, 1.0, (2, count))
    rates = rng.uniform(0.1, 2.0, (count, 2))
    rate = (down * rates[:, 0] + up * rates[:, 1]) / (up + down)
    generators = np.stack([-up, up, down, -down], axis=-1).reshape(count, 2, 2)
    return generators, rates, rng.uniform(0.1, 0.95, count) / rate


def mmpp_matrices(generator, rates):
    return generator - np.diag(rates), np.diag(rates)


def erlang_matrices(stages, mean):
    rate = stages / mean
    return rate * (np.eye(stages, k=1) - np.eye(stages)), rate * np.eye(stages, k=1 - stages)


def peer_mean_length(arrivals, service):
    return MAPMAP1(*map(np.matrix, (*arrivals, *service)), "ncMoms", 1)[0]


def random_map(order, rate, seed=0):
    """D0 and D1 of a MAP with slow switching among all its phases, at rates that differ."""
    rng = np.random.default_rng(seed)
    D0, D1 = rng.random((2, order, order)) * 0.2 / order
    D1 += np.diag(rng.uniform(0.2, 1.8, order))
    D0 -= np.diag((D0 + D1).sum(axis=1))
    pi = np.linalg.solve(np.vstack([(D0 + D1).T[:-1], np.ones(order)]), np.eye(order)[-1])
    return D0 * rate / (pi @ D1).sum(), D1 * rate / (pi @ D1).sum()
