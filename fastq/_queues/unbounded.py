"""BMAP/SM/1 with an infinite buffer."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastq_kernels import status as codes

from .._arrays import Array, Index, Shape, lazy, pick
from .._distributions.base import Curve
from .._errors import ModelTooLargeError, warn
from .._processes.renewal import MarkovRenewal
from .finite import MAX_CAPACITY
from .finite_general import FiniteGeneral
from .mesh import LEAST_TAIL
from .solution import Kind, LengthCurve

_NO_LOSS = 1e-26  # a buffer that loses less is infinite as far as doubles can tell
_MOST_WITH_HEAVY_TAIL = 4096  # places; the cost is then quadratic


class _Roomy(FiniteGeneral):
    _refines_loss = False


class Unbounded(_Roomy):
    """A finite buffer that loses less than rounding can show."""

    def __init__(
        self, arrivals: Any, service: Any, load: Array, shape: Shape, refused: Any
    ) -> None:
        self.arrivals, self.service, self.load = arrivals, service, load
        self.shape, self.refused = shape, refused
        self._order = arrivals._order * getattr(service, "_order", 1)

    @lazy
    def capacity(self) -> Array:
        """Powers of two that are large enough, guessed from the decay of the loss."""
        capacity = np.full(self.shape, 32.0)
        open_ = np.ones(self.shape, bool) if self.refused is None else self.refused == 0
        earlier, step = np.ones(self.shape), capacity
        long = np.asarray(_MOST_WITH_HEAVY_TAIL / self.arrivals._rate)[..., None]
        heavy = self._law._evaluate("sf", long)[..., 0] > 1e-4 * _NO_LOSS
        most = np.where(heavy, _MOST_WITH_HEAVY_TAIL, np.inf)
        if (self._law._evaluate("sf", long) > 1e-16).any():
            raise ModelTooLargeError(
                "with batches or semi-Markov service, a tail as heavy as this makes the queue "
                "longer than the limit allows. Give a capacity."
            )
        while open_.any():
            if capacity.max() > MAX_CAPACITY:
                raise ModelTooLargeError(
                    f"this queue reaches lengths above {MAX_CAPACITY:,}, which is the limit with "
                    "batches or semi-Markov service. Lower the load or give a capacity."
                )
            parts = self.arrivals, self.service, self.load, capacity, self.shape
            loss = _Roomy(*parts, np.asarray(~open_, np.int64))._solved[0]
            open_ = open_ & (loss > _NO_LOSS) & (capacity < most)
            with np.errstate(all="ignore"):
                needed = step * np.log(loss / _NO_LOSS) / np.log(earlier / loss)
                doublings = np.clip(np.ceil(np.log2(1.0 + needed / capacity)), 1, 4)
            step = np.where(open_, capacity * (2.0 ** np.nan_to_num(doublings, nan=1) - 1), 0.0)
            capacity, earlier = np.minimum(capacity + step, most), loss
        return np.asarray(capacity)

    def _outcome(self) -> NDArray[np.int64]:
        status = super()._outcome()
        if isinstance(self.service, MarkovRenewal) and (self.service._P == 0).any():
            # Losses join classes that the infinite queue keeps apart, in a way that the room sets.
            parts = self.arrivals, self.service, self.load, self.capacity + 1, self.shape
            first, second = (
                model._by_capacity(
                    lambda queue: (queue.x[0], queue.status), [], status == 0, None, False
                )[0]
                for model in (self, _Roomy(*parts, None))
            )
            differ = np.abs(first - second).sum(axis=-1) > 1e-6 * first.sum(axis=-1)
            status = np.where(differ, codes.NOT_UNIQUE, status)
        return status

    def _unless_cut(self, values: Array, weight: Array | float) -> Array:
        """`values`, if a figure that reaches `weight` at the capacity hardly feels the cut."""
        error = 3.0 * self._solved[0] / (1.0 - self.load) * weight
        if (error > 1e-9 * values).any():
            raise ModelTooLargeError(
                "this moment depends on queues longer than the limit for batches or semi-Markov "
                "service with so heavy a tail. Give a capacity."
            )
        return values

    def _moment(self, kind: Kind, k: int, centred: bool) -> Array:
        return self._unless_cut(
            super()._moment(kind, k, centred), (self.capacity / self.arrivals._rate) ** k
        )

    def length_binomials(self, k: int) -> Array:
        values = super().length_binomials(k)
        self._unless_cut(values[..., -1], self.capacity**k / math.factorial(k))
        return values

    def length_variance(self) -> Array:
        return self._unless_cut(super().length_variance(), self.capacity**2)

    def _noting_the_cut(self, values: Array) -> Array:
        beyond = np.asarray(self._solved[0] / (1.0 - self.load))[..., None]
        if ((beyond > 1e-18) & (values < 1e6 * beyond)).any():
            warn(f"with so heavy a tail, probabilities may be off by {np.nanmax(beyond):.1g}")
        return values

    def curve(self, kind: Kind, curve: Curve, x: Array) -> Array:
        values = super().curve(kind, curve, x)
        return self._noting_the_cut(values) if curve == "sf" and not self.shape else values

    def length_curve(self, curve: LengthCurve, n: Array) -> Array:
        return self._noting_the_cut(super().length_curve(curve, n))

    def at(self, index: Index) -> "Unbounded":
        service = self.service._at(index) if self.service.shape else self.service
        return Unbounded(self.arrivals._at(index), service, pick(self.load, 0, index), (), None)

    def loss(self) -> Array:
        return np.zeros(())

    def support(self, kind: Any) -> tuple[Array | float, Array | float]:
        return super().support(kind)[0], np.inf

    def least_tail(self) -> float:
        return LEAST_TAIL

    def departure_idi(self) -> Array:
        return np.asarray(self.arrivals._limiting_idi())
