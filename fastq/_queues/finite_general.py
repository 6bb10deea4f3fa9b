"""BMAP/SM/1/K: batches of arrivals, service times with any laws, and a finite buffer.

Single arrivals and independent service times are the case of one batch size and one service state.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Array, lazy
from .._batch import Operand, run
from .._distributions.base import Curve, Distribution
from .._distributions.encoding import Encoded
from .._distributions.mixture import Mixture
from .._distributions.sums import Sum
from .._processes.base import law_of
from .._processes.markovian import RAP
from .._processes.renewal import MarkovRenewal, matrix_form, steps_of
from .counts import event_rate, with_enough_events
from .finite import Figure, FiniteBuffer
from .finite_correlated import FiniteCorrelated
from .finite_tails import FiniteTails
from .independent import MATRIX_PHASES, after_idling
from .mesh import LEAST_TAIL
from .results import Delay
from .rewards import KINDS, RewardTile
from .solution import Kind

# Blocks below a floor are left out. The second is for losses that the first could blur.
_FLOOR, _SMALL_LOSS, _LOWEST_FLOOR = 1e-40, 1e-24, 1e-312


class FiniteGeneral(FiniteBuffer):
    """Everything follows from the chain embedded at departures, by renewal rewards."""

    service: Distribution | MarkovRenewal
    _refines_loss, _floor = True, _FLOOR

    @lazy
    def _steps(self) -> list[tuple[Distribution, Array]]:
        return steps_of(self.service)

    @property
    def _law(self) -> Distribution:
        return law_of(self.service)

    def _apply(
        self,
        figure: Figure,
        extra: list[Operand],
        capacity: int,
        where: Any,
        rows: Array | None,
        one: bool,
    ) -> list[Any]:
        arrivals, order = self.arrivals, self._order
        laws, theta = [law for law, _ in self._steps], event_rate(arrivals)
        steps = np.stack(np.broadcast_arrays(*(matrix for _, matrix in self._steps)), axis=-3)
        operands: list[Operand] = [(arrivals._D0, 2), (arrivals._jumps, 3), (arrivals._rate, 0)]
        operands += [(theta, 0), (steps, 3), (np.empty((0, order)) if rows is None else rows, 2)]

        def at_floor(floor: float) -> list[Any]:
            def compute(encoded: list[Encoded], terms: int) -> list[Any]:
                def apply(*tile: Array) -> tuple[Array, ...]:
                    own = zip(tile[6:], (law.layout for law in encoded), strict=False)
                    queue = RewardTile(
                        tile[:6], list(own), terms, capacity, floor, arrivals._markov
                    )
                    return *figure(queue, *tile[6 + len(laws) :]), queue.rest

                blocks = min(terms * arrivals._jumps.shape[-3], capacity)
                memory = (
                    2**62 if one else 4 * (terms * len(laws) + (capacity + 4 * blocks) * order**2)
                )
                everything = [*operands, *(law.params for law in encoded), *extra]
                return run(apply, self.shape, everything, order=order, memory=memory, where=where)

            scale, least = 0.0 if solving else 1e-10, capacity * theta / arrivals._rate
            return with_enough_events(compute, laws, theta, floor, scale, least)

        solving = "_solved" not in vars(self)
        found = at_floor(self._floor)
        if solving and self._floor == _FLOOR and found[1].any():  # the floor may have cut the chain
            self._floor = _LOWEST_FLOOR
            return at_floor(_LOWEST_FLOOR)
        again = solving and self._refines_loss and (found[0] < _SMALL_LOSS).any()
        return at_floor(_LOWEST_FLOOR) if again else found

    def support(self, kind: Any) -> tuple[Array | float, Array | float]:
        if kind == "length":
            return 0.0, self.capacity
        low, high = self._law._support()
        services = self.capacity - (kind == "waiting")
        with np.errstate(invalid="ignore"):
            return low if kind == "sojourn" else 0.0, np.where(services > 0, services * high, 0.0)

    @lazy
    def _moments(self) -> dict[tuple[int, bool], Array]:
        return {}

    def _moment(self, kind: Kind, k: int, centred: bool) -> Array:
        if (k, centred) not in self._moments:
            terms = [
                law._moment_or_one(j) / float(math.factorial(j))
                for law, _ in self._steps
                for j in range(k + 2)
            ]
            series = np.stack(np.broadcast_arrays(*terms), axis=-1)
            series[series == np.inf] = 0.0
            extra: list[Operand] = [(series, 1), *[(np.asarray(self._law._moment(1)), 0)] * centred]
            found = self._figure(lambda queue, own, *mean: queue.moments(own, k, *mean), *extra)
            self._moments[k, centred] = found[0] * float(math.factorial(k))
        values = np.maximum(self._moments[k, centred][..., KINDS.index(kind)], 0.0)
        values = np.where(self._law._moment(k + (kind == "workload")) == np.inf, np.inf, values)
        return np.where((self.capacity == 1) & (kind == "waiting"), 0.0, values)

    def moment(self, kind: Kind, k: int) -> Array:
        return self._moment(kind, k, False)

    def variance(self, kind: Kind) -> Array:
        if kind == "sojourn" and isinstance(self.service, Distribution):
            return self.variance("waiting") + self.service._var()
        return self._moment(kind, 2, True)

    @lazy
    def _in_matrices(self) -> FiniteCorrelated | None:
        """The same queue as a QBD, if the service has few phases and none is very fast."""
        phases = self._order * (self._law._phases or math.inf)
        if phases > MATRIX_PHASES or not isinstance(self.arrivals, RAP):
            return None
        service = matrix_form(self.service, "service")
        if (event_rate(service) > 500.0 * service._rate).any():
            return None
        parts = self.load, self.capacity, self.shape, self.status
        return FiniteCorrelated(self.arrivals, service, *parts)

    def least_tail(self) -> float:
        return LEAST_TAIL if self._in_matrices is None else 0.0

    @lazy
    def _tails(self) -> FiniteTails:
        found = self._figure(lambda queue: (queue.lengths(), queue.starts, queue.idle_stock()))
        return FiniteTails(self.arrivals, self._law, self._steps, float(self.throughput()), found)

    def curve(self, kind: Kind, curve: Curve, x: Array) -> Array:
        if self.shape or x.ndim > 1:
            return self.each(lambda model, own: model.curve(kind, curve, own), x)
        if self._in_matrices is not None:
            return self._in_matrices.curve(kind, curve, x)
        if kind == "sojourn" and isinstance(self.service, Distribution):
            return Sum(Delay(self, "waiting"), self.service)._inside(curve, x)
        return self._tails.curve(KINDS.index(kind), curve, x)

    def breaks(self) -> Array | None:
        return self._tails.breaks

    def transform(self, kind: Kind, s: NDArray[Any]) -> NDArray[Any]:
        if self.shape or s.ndim > 1:
            return self.each(lambda model, own: model.transform(kind, own), s)
        if self._in_matrices is not None:
            return self._in_matrices.transform(kind, s)
        if kind == "sojourn" and isinstance(self.service, Distribution):
            return np.asarray(self.transform("waiting", s) * self.service._lst(s))
        return self._tails.transform(KINDS.index(kind), s)

    def departure_interval(self) -> Distribution:
        """For each law of a service, an idle period or none and then that service."""
        found = self._figure(lambda queue: (queue.x[0], queue.x.sum(axis=0)))
        empty, every = (
            self.masked(row, points=True).reshape(*self.shape, self.arrivals._order, -1)
            if row.size
            else np.empty((*self.shape, self.arrivals._order, self._order // self.arrivals._order))
            for row in found
        )
        shares, parts = [], []
        for law, steps in self._steps:
            chance = steps.sum(axis=-1)[..., None, :]
            shares.append((every * chance).sum(axis=(-2, -1)))
            given = (empty * chance).sum(axis=-1) / np.maximum(shares[-1], 1e-300)[..., None]
            parts.append(after_idling(self.arrivals, law, given))
        return Mixture._of(np.stack(shares, axis=-1), parts) if len(parts) > 1 else parts[0]
