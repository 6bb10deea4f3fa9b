"""The models that the benchmarks solve, and the peers that solve them too."""

import numpy as np
from line_solver.lib.thirdparty.butools.queues import MAPMAP1

import fastq as fq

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


def constant_queue(load, **options):
    return fq.Queue(fq.MMPP(Q, RATES), fq.Deterministic(load / 0.65), **options)
