"""What a solver of a queue supplies to the results that users see."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from .._arrays import Array, Index, Shape, lazy, pick
from .._batch import each
from .._distributions.base import Curve, Distribution
from .._errors import ConvergenceError, report, warn
from .._processes.markovian import RAP

Kind = Literal["waiting", "sojourn", "workload"]
LengthCurve = Literal["pmf", "cdf", "sf"]

LOAD_ROUNDING = 1e-14  # a load this near 1 is 1
HIGHEST_LOAD = 1.0 - LOAD_ROUNDING


class Solution(ABC):
    """The steady state of a batch of queues. Models that failed give NaN in every figure."""

    shape: Shape
    # The status before solving, which has been reported already; None if it is 0 throughout.
    refused: NDArray[np.int64] | None = None

    @property
    def accepted(self) -> NDArray[np.bool_] | None:
        """Where a model was not refused and is to be solved, or None if everywhere."""
        return None if self.refused is None else self.refused == 0

    @abstractmethod
    def _outcome(self) -> NDArray[np.int64]:
        """Solve, and return the kernel's status."""

    @lazy
    def status(self) -> NDArray[np.int64]:
        """The status of each model. New failures are reported on first use."""
        outcome = self._outcome()
        report(outcome)
        return outcome if self.refused is None else outcome + self.refused

    @lazy
    def solved(self) -> NDArray[np.bool_] | None:
        """Where there is an answer, or None if everywhere."""
        status = self.status
        return status == 0 if (status.any() if self.shape else status) else None

    def masked(self, values: Any, *, points: bool = False) -> Any:
        """`values` with NaN for the models that failed. NaN for any other is reported."""
        solved = self.solved
        if not self.shape and not points and values == values:
            return values
        missing = np.isnan(values)
        if solved is not None:
            solved = solved[..., None] if points else solved
            missing = missing & solved
            values = np.where(solved, values, np.nan)
        if missing.any():
            cause = "it overflows double precision or lies past the range of the method"
            if not self.shape:
                raise ConvergenceError(f"this figure could not be computed: {cause}")
            warn(f"{missing.sum()} values could not be computed and give NaN: {cause}")
        return values

    def each(self, figure: Callable[["Solution", Any], Any], points: NDArray[Any]) -> Array:
        """figure(model, its points) for each model that has an answer, and NaN for the rest."""
        solved = np.broadcast_to(self.status == 0, self.shape).astype(float)
        return each(
            lambda index, own: (
                figure(self.at(index) if self.shape else self, own)
                if pick(solved, 0, index)
                else np.nan
            ),
            self.shape,
            points,
            points.dtype,
        )

    @abstractmethod
    def at(self, index: Index) -> "Solution":
        """One model of the batch."""

    @abstractmethod
    def loss(self) -> Array:
        """The share of arrivals that are turned away."""

    @abstractmethod
    def utilization(self) -> Array:
        """The share of time that the server is busy."""

    @abstractmethod
    def throughput(self) -> Array:
        """Departures per unit of time."""

    @abstractmethod
    def moment(self, kind: Kind, k: int) -> Array:
        """A raw moment of a time, for k >= 1."""

    @abstractmethod
    def curve(self, kind: Kind, curve: Curve, x: Array) -> Array:
        """A curve of a time, at finite x >= 0."""

    @abstractmethod
    def transform(self, kind: Kind, s: NDArray[Any]) -> NDArray[Any]:
        """The Laplace-Stieltjes transform of a time."""

    def variance(self, kind: Kind) -> Array | None:
        """The variance of a time, where there is a better way to it than raw moments."""
        return None

    def length_variance(self) -> Array | None:
        """The same for the length."""
        return None

    def support(self, kind: Kind | Literal["length"]) -> tuple[Array | float, Array | float]:
        """Bounds on a time or on the length."""
        return 0.0, np.inf

    def breaks(self) -> Array | None:
        """Points between which the waiting time of one model is smooth, if they are known."""
        return None

    @property
    def one_by_one(self) -> bool:
        """Whether curves are found one model at a time, so that quantiles should be too."""
        return False

    @property
    def source(self) -> "Solution":
        """Of one model, the solution whose departures these are."""
        return self

    def least_tail(self) -> float:
        """The tail probability below which quantiles of times cannot be trusted."""
        return 0.0

    @abstractmethod
    def length_binomials(self, k: int) -> Array:
        """E[binomial(N, j)] of the length N for j = 1 to k, along a last axis."""

    @abstractmethod
    def length_curve(self, curve: LengthCurve, n: Array) -> Array:
        """A curve of the length at whole n >= 0."""

    @abstractmethod
    def departure_interval(self) -> Distribution:
        """The law of the time between departures."""

    @abstractmethod
    def departure_covariances(self, lags: Array, summed: bool) -> Array:
        """c[n] at the lags n >= 1 or, if `summed`, the sums of (n - k) c[k] over 1 <= k < n."""

    @abstractmethod
    def departure_idi(self) -> Array:
        """The limiting index of dispersion of the departures."""


class InfiniteBuffer(Solution):
    """A stable queue that loses nobody, so that in the long run it passes on what it gets."""

    arrivals: RAP
    load: Array

    def loss(self) -> Array:
        return np.zeros(())

    def utilization(self) -> Array:
        return self.load

    def throughput(self) -> Array:
        return self.arrivals._mean_rate()

    def departure_idi(self) -> Array:
        return self.arrivals._limiting_idi()
