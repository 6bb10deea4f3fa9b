"""Covariances of interdeparture times from the chain embedded at departures.

After Yeh and Chang, "Characterizing the departure process of a single server queue from the
embedded Markov renewal process at departures". All functions here work on tiles.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fastq_kernels import tiles
from fastq_kernels.levels import Measure, Step, advance, as_band, covariances

from .._arrays import Array
from .._errors import ModelTooLargeError

MAX_LEVELS = 2**22
MAX_WORK = 2e11  # multiply-adds for one model
_NEGLIGIBLE = 1e-21  # probability of a level
_WORK_AT_ONCE = 1e7  # between chances to stop early or to answer Ctrl-C


class Embedded(NamedTuple):
    """A stationary chain at departures, with what is needed of the times between them."""

    stationary: Measure
    step: Step
    timed: Step  # the blocks weighted by the interval less its mean
    means: Measure  # as `covariances` takes them


def trimmed(sequence: Array, least: int = 1, floor: float = 0.0) -> Array:
    """`sequence` without the end of its first axis where no lane is above `floor`."""
    kept = np.flatnonzero((np.abs(sequence) > floor).reshape(len(sequence), -1).any(axis=1))
    return sequence[: max(least, kept[-1] + 1 if kept.size else 0)]


def steps_with_idling(
    blocks: tuple[Array, Array], sums: tuple[Array, Array], idle: Array, start: Array, mean: Array
) -> tuple[Step, Step]:
    """The plain and the timed step of a queue that, once empty, waits for one arrival.

    `blocks` are the stacks of A[k] and of the same weighted by the service time, and `sums` their
    sums. `idle` is the time in each phase of an idle period, and `start` the phase at its end.
    """
    order = len(start)
    A, timed = as_band(blocks[0]), as_band(blocks[1])
    lead = tiles.mul(idle, start) - mean * start

    def step(band: Array, total: Array, first: Array, first_total: Array) -> Step:
        B0 = first[:, :order].copy()
        return B0, first[:, order:].copy(), first_total - B0, band[:, :order].copy(), band, total

    plain = step(A, sums[0], tiles.mul(start, A), tiles.mul(start, sums[0]))
    return plain, step(
        timed - mean * A,
        sums[1] - mean * sums[0],
        tiles.mul(lead, A) + tiles.mul(start, timed),
        tiles.mul(lead, sums[0]) + tiles.mul(start, sums[1]),
    )


def _size(measure: Measure) -> Array:
    return np.asarray(sum(np.abs(part).sum(axis=(0, 1)) for part in measure))


def covariance_series(chain: Embedded, last: int) -> Array:
    """c[1] to c[last], or fewer if the rest are below 1e-13 of the first measure's size."""
    measure = advance(chain.stationary, chain.timed, len(chain.stationary[1]))
    small = 1e-13 * _size(measure)
    band = chain.step[4]
    parts: list[Array] = []
    done, work = 0, 0.0
    while done < last and (not parts or (_size(measure) > small).any()):
        cost = len(measure[1]) * band.shape[0] * band.shape[1] + 5000
        count = int(min(last - done, max(1, _WORK_AT_ONCE // (cost * band.shape[2]))))
        values, measure = covariances(measure, chain.step, chain.means, count, last - done)
        parts.append(values[:, 0])
        done, work = done + count, work + count * cost
        if work > MAX_WORK:
            raise ModelTooLargeError(
                f"this queue forgets so slowly that lags above {done:,} are past the limit on "
                "work. Ask for shorter lags, or for the limit idi()."
            )
    return np.concatenate(parts)


def read_covariances(chain: Embedded, lags: Array, summed: bool) -> tuple[Array, Array]:
    """The covariances or their sums, and the probability of the highest level that was kept."""
    empty, levels, busy = chain.stationary
    top = np.abs(levels[-1]).sum(axis=0)
    last = int(min(lags.max(), 2.0**62))
    if len(levels) <= last and (top > _NEGLIGIBLE).any():
        return np.full((lags.size, top.size), np.nan), top
    short = chain._replace(stationary=(empty, trimmed(levels, 1, _NEGLIGIBLE), busy))
    c = covariance_series(short, last)
    reach = np.minimum(lags - 1, len(c)).astype(int)
    if not summed:
        return np.vstack([c, 0 * top])[reach], top
    k = np.arange(1.0, len(c) + 1)[:, None]
    plain, weighted = (np.vstack([0 * top, np.cumsum(terms, axis=0)]) for terms in (c, k * c))
    return lags[:, None] * plain[reach] - weighted[reach], top


def with_enough_levels(compute: Callable[[int], list[Any]], wanted: float, floor: float) -> Array:
    """The first result of compute(levels), once `wanted` levels or its second show that all count.

    The second result is the probability at the highest level, which must be `floor` or less.
    """
    levels = int(min(wanted, 256))
    while True:
        values, top = compute(levels)
        if levels >= wanted or not (top > floor).any():
            return np.asarray(values)
        if levels == MAX_LEVELS:
            raise ModelTooLargeError(
                f"this needs queue lengths above {MAX_LEVELS:,}, which is the limit. "
                "Ask for a smaller length or lag."
            )
        levels = int(min(wanted, 4 * levels, MAX_LEVELS))


def lagged(compute: Callable[[int], list[Any]], lags: Array) -> Array:
    """Covariances from compute(levels), which ends in `read_covariances`."""
    return with_enough_levels(compute, lags.max() + 1, _NEGLIGIBLE)
