"""A measured sequence of intervals, with the statistics of a process."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from .._arrays import Array, Result, lazy, pointwise, positive, require
from .._distributions.base import Distribution
from .._distributions.discrete import Empirical
from .._errors import InvalidModelError
from .._processes.base import Process

_BLOCKS = 50  # the limiting IDI is read where the trace holds this many blocks


class Trace(Process):
    """The times between successive arrivals. Its statistics are estimates from that one sample."""

    _shape = ()

    def __init__(self, intervals: Any) -> None:
        self._intervals = positive(intervals, "intervals", or_zero=True)
        if self._intervals.ndim != 1 or not self._intervals.any():
            raise InvalidModelError("intervals must be one sequence, with a value above zero")

    def __len__(self) -> int:
        return len(self._intervals)

    @property
    def intervals(self) -> Array:
        """The intervals, in order."""
        return np.broadcast_to(self._intervals, self._intervals.shape)

    @property
    def interval(self) -> Distribution:
        """The empirical law of one interval."""
        return self._law

    @lazy
    def _law(self) -> Empirical:
        return Empirical(self._intervals)

    def with_rate(self, r: float) -> "Trace":
        """The same trace in another unit of time, so that its rate is r."""
        return Trace(self._intervals * (self._mean_rate() / float(positive(r, "r"))))

    def idc(self, t: ArrayLike) -> Result:
        """Variance over mean of the arrivals in windows of length t, which overlap."""
        arrivals = np.cumsum(self._intervals)
        lengths = positive(t, "t")
        rule = f"at most half of the trace's length, {arrivals[-1]:.6g}"
        require(lengths <= 0.5 * arrivals[-1], "t", lengths, rule)

        def index(length: float) -> float:
            windows = int(min(8 * arrivals[-1] / length, 2 * len(self) + 1000))
            starts = np.linspace(0.0, arrivals[-1] - length, windows)
            counts = np.searchsorted(arrivals, starts + length) - np.searchsorted(arrivals, starts)
            return float(counts.var() / counts.mean()) if counts.any() else 1.0

        return pointwise(lambda flat: np.array([index(x) for x in flat]), (), lengths)

    def _mean_rate(self) -> Array:
        return np.asarray(1.0 / self._intervals.mean())

    @lazy
    def _all_covariances(self) -> Array:
        size = scipy.fft.next_fast_len(2 * len(self), real=True)
        power = np.abs(scipy.fft.rfft(self._intervals - self._intervals.mean(), size)) ** 2
        return np.asarray(scipy.fft.irfft(power, size)[: len(self)] / len(self))

    def _lagged(self, lags: Array) -> Array:
        require(lags < len(self), "lags", lags, f"below the trace's length, {len(self)}")
        return self._all_covariances[lags.astype(int)]

    def _covariance_sums(self, n: Array) -> Array:
        require(n <= len(self), "n", n, f"at most the trace's length, {len(self)}")
        c = self._all_covariances[1 : int(n.max())]
        return np.append([0.0, 0.0], np.cumsum(np.cumsum(c)))[n.astype(int)]

    def _limiting_idi(self) -> Array:
        return np.asarray(self.idi(max(len(self) // _BLOCKS, 1)))
