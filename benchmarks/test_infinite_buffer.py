"""Queues with an infinite buffer. Construction is timed too."""

import numpy as np
from numpy.testing import assert_allclose

import fastq as fq
import models

SAMPLE = 20  # models that a peer solves, of a batch


def test_batch_mean_length(compare, record, size):
    count = size(100_000, 100)
    Q, rates, means = models.mmpp_batch(count)
    ours, peer, answer, theirs = compare(
        lambda: fq.Queue(fq.MMPP(Q, rates), fq.Erlang(2, 2 / means)).length.mean(),
        lambda: [
            models.peer_mean_length(
                models.mmpp_matrices(Q[k], rates[k]), models.erlang_matrices(2, means[k])
            )
            for k in range(SAMPLE)
        ],
    )
    assert_allclose(answer[:SAMPLE], theirs, rtol=1e-8)
    what = "100,000 MMPP(2)/E2/1 models, mean length"
    record(what, ours / count * 1e6, "µs a model")
    record(what, peer / SAMPLE / (ours / count), "times MAPMAP1", "300 or more")


def test_one_mean_length(compare, record):
    arrivals, service = models.mmpp_matrices(models.Q, models.RATES), models.erlang_matrices(2, 1.0)
    ours, peer, answer, theirs = compare(
        lambda: [
            fq.Queue(fq.MMPP(models.Q, models.RATES), fq.Erlang(2, 2.0)).length.mean()
            for _ in range(100)
        ],
        lambda: [models.peer_mean_length(arrivals, service) for _ in range(10)],
    )
    assert_allclose(answer[0], theirs[0], rtol=1e-8)
    record("One MMPP(2)/E2/1 model, mean length", ours / 100 * 1e6, "µs")
    record("One MMPP(2)/E2/1 model, mean length", 10 * peer / ours, "times MAPMAP1", "10 or more")


def test_cost_of_lags(compare, record, size):
    def lags(last):
        q = fq.Queue(fq.MMPP(models.Q, models.RATES), fq.Deterministic(1.0))
        return q.departures.autocovariance(np.arange(1, last + 1))

    last = size(10_000, 100)
    long, short, answer, theirs = compare(lambda: lags(last), lambda: lags(last // 10))
    assert_allclose(answer[: last // 10], theirs, atol=1e-12)
    record(
        "Lags 1 to 10,000 at load 0.65", long / short, "times the cost of 1 to 1,000", "15 or less"
    )
