"""M/D/1 with vacations whenever the queue is empty, as a chain of M/G/1 type."""

import numpy as np
from scipy import stats

import fastq as fq


def with_vacations(rate, service, vacation):
    """The departures when fixed vacations repeat until one ends with someone waiting."""
    counts = np.arange(60)
    during_service = stats.poisson.pmf(counts, rate * service)
    A = service ** np.arange(3)[:, None] * during_service

    # From level 0: a geometric number of vacations, the last with arrivals, and then one service.
    stay = np.exp(-rate * vacation)
    waiting = stats.poisson.pmf(counts[1:], rate * vacation) / (1 - stay)
    away = stats.geom(1 - stay)
    mean = vacation * away.mean() + service
    moments = np.array([1, mean, mean**2 + vacation**2 * away.var()])
    B = moments[:, None] * np.convolve(waiting, during_service)
    return fq.MG1Type(A[..., None, None], B[:, 0, None, None], B[:, 1:, None, None])


if __name__ == "__main__":
    print(
        f"{'vacation':>10}{'mean length':>14}{'SCV':>10}{'lag 1':>10}{'lag 5':>10}{'IDI(10)':>10}"
    )
    for vacation in (0.01, 1.0, 5.0, 20.0):
        out = with_vacations(0.6, 1.0, vacation)
        figures = out.interval.scv(), *out.autocorrelation([1, 5]), out.idi(10)
        print(f"{vacation:10}{out.mean_level():14.4f}" + "".join(f"{x:10.4f}" for x in figures))
