"""MAP/G/1/K: independent service times with any law, and a finite buffer."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastq_kernels import tiles
from fastq_kernels.elimination import occupation
from fastq_kernels.finite import finite_stationary
from fastq_kernels.levels import as_band, spread

from .._arrays import Array, lazy
from .._batch import Operand, run
from .._distributions.base import Curve, Distribution
from .._distributions.encoding import Encoded
from .._distributions.sums import Sum, moment_of_sum
from .._errors import ModelTooLargeError
from .._processes.renewal import matrix_form
from .counts import count_blocks, event_rate, event_weights, timed_weights, with_enough_events
from .embedded import MAX_WORK, Embedded, trimmed, with_independent_service
from .finite import Figure, FiniteBuffer, binomials
from .finite_correlated import FiniteCorrelated
from .finite_tails import FiniteTails
from .independent import MATRIX_PHASES, after_idling
from .mesh import LEAST_TAIL
from .results import Delay
from .solution import Kind

# Blocks below a floor are left out. The second is for losses that the first could blur.
_FLOOR, _SMALL_LOSS, _LOWEST_FLOOR = 1e-40, 1e-24, 1e-312


class _Tile:
    """A tile of queues. `x` is the stationary law of what a departure leaves behind."""

    def __init__(
        self,
        tile: tuple[Array, ...],
        layout: Any,
        terms: int,
        capacity: int,
        floor: float,
        markov: bool,
    ) -> None:
        self.D0, self.D1, self.rate, self.theta, params, self.x = tile
        self.capacity, self.floor, self.markov = capacity, floor, markov
        self.weights, self.rest = event_weights(self.theta, params, layout, terms, floor)
        self.idle = occupation(self.D0, tiles.row_sums(self.D1), markov)
        self.wake = tiles.mul(self.idle, self.D1)
        if not len(self.x):
            A = trimmed(self.service_blocks[:-1], 2)
            if capacity * len(A) * len(self.D0) ** 3 > 20 * MAX_WORK:
                raise ModelTooLargeError(
                    f"{capacity:,} places with up to {len(A):,} arrivals in one service are past "
                    "the limit on work. Use a smaller capacity, or an infinite buffer."
                )
            first, band = (
                tiles.mul(self.wake, as_band(A)),
                as_band(np.concatenate([A[1:], 0 * A[:1]])),
            )
            self.x, self.status = finite_stationary(first, band, A[0], capacity, markov)

    def blocks(self, *weights: Array) -> Array:
        """Blocks for 0, 1, ... arrivals, of which the last but one takes all the rest."""
        D = self.D0 + self.D1
        tiles.rebuild_diagonal(D)
        return count_blocks(
            self.D0, self.D1, D, self.theta, list(weights), self.capacity, self.floor
        )

    @lazy
    def service_blocks(self) -> Array:
        return np.asarray(self.blocks(self.weights)[0])

    @lazy
    def starts(self) -> Array:
        """Row n: the chance that a service starts with n + 1 in the system."""
        starts = self.x[1:].copy() if self.capacity > 1 else 0 * self.x
        starts[:1] += tiles.mul(self.x[:1], self.wake)
        return starts

    def _against_room(self, columns: Array) -> Array:
        """The sum of starts times columns[r], where r is the free room as the service starts."""
        room = self.capacity - len(self.starts)
        used = columns[room : room + len(self.starts)]
        return np.asarray((self.starts[::-1][: len(used)] * used).sum(axis=(0, 1)))

    def lost(self) -> Array:
        sums = self.service_blocks.sum(axis=2)
        at_least = np.cumsum(sums[-2:0:-1], axis=0)
        return self._against_room(np.cumsum(at_least, axis=0)[::-1] + sums[-1])

    def _residual_weights(self, moments: Array) -> list[Array]:
        """Entry j weighs an instant of a service by R^j / j!, where R is what remains of it.

        `moments` are E[S^j] / j!, from which comes the part of a heavy tail that was cut off.
        """
        sets = [self.weights]
        for total in moments:
            missing = total - sets[-1].sum(axis=0)
            tails = np.zeros_like(self.weights)
            tails[:-1] = np.cumsum(sets[-1][:0:-1], axis=0)[::-1]
            sets.append(
                (tails + np.where(self.rest > self.floor, missing, 0.0) * (len(sets) > 2))
                / self.theta
            )
        return sets[1:]

    def _during_service(self, blocks: Array, columns: Array) -> Array:
        """Row n: the integral of `columns` over the time of a service with n + 1 in the system."""
        out = np.zeros((self.capacity, *columns.shape[1:]))
        band = as_band(np.array([tiles.mul(block, columns) for block in trimmed(blocks[:-1])]))
        spread(out, 0, self.starts, band)
        return out[:-1]

    def lengths(self) -> Array:
        H = self.blocks(*self._residual_weights(np.ones((1, 1))))[0]
        busy = self._during_service(H, np.ones_like(self.D1[:, :1]))[:, 0]
        full = self._against_room(np.cumsum(H[-2::-1].sum(axis=2), axis=0)[::-1])
        times = np.vstack([tiles.mul(self.x[:1], self.idle).sum(axis=1), busy, full])
        return np.asarray(times / times.sum(axis=0))

    def moments(self, service: Array, k: int) -> tuple[Array]:
        """E[X^k] / k! of the workload and the wait, given E[S^j] / j! for j = 0 to k + 1.

        Each is the rest of one service and then n whole ones, whose moments are sums over
        binomial(n, l) of the l-th power of the series of one service without its constant term.
        """
        columns = np.hstack([np.ones_like(self.D1[:, :1]), tiles.row_sums(self.D1)])
        choose = binomials(np.arange(self.capacity, dtype=float), k)
        powers = np.zeros((k + 1, *service[: k + 1].shape))
        powers[0, 0] = 1.0
        for j in range(1, k + 1):
            for power in range(1, j + 1):
                powers[power, j] = (powers[power - 1, :j] * service[j:0:-1]).sum(axis=0)
        total = np.zeros(columns.shape[1:])
        for j, H in enumerate(self.blocks(*self._residual_weights(service[: k + 1]))):
            rows = self._during_service(H, columns)
            sums = np.tensordot(choose[:, :-1], rows, 1)
            full = self._against_room(np.cumsum(H[-2::-1].sum(axis=2), axis=0)[::-1])
            full = np.where(self.rest > self.floor, service[j + 1] - rows[:, 0].sum(axis=0), full)
            sums[:, 0] += choose[:, -1:] * full
            total += (sums * powers[:, k - j, None]).sum(axis=0)
        total[0] *= self.rate / (1.0 + self.lost())
        return (total,)

    def embedded(self) -> Embedded:
        plain, timed = self.blocks(self.weights, timed_weights(self.weights, self.theta))
        count = len(trimmed(plain[:-1], 2, 1e-21))
        mean = (1.0 + self.lost()) / self.rate
        chain = with_independent_service(
            self.D0,
            self.D1,
            (plain[:count], timed[:count]),
            self.x[:1],
            self.x[1:],
            mean,
            self.markov,
        )
        return chain._replace(top=self.capacity - 1)


class FiniteIndependent(FiniteBuffer):
    """Everything follows from the chain embedded at departures, by renewal rewards."""

    service: Distribution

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
        theta = event_rate(arrivals)
        known = np.empty((0, order)) if rows is None else rows

        def at_floor(floor: float) -> list[Any]:
            def compute(encoded: Encoded, terms: int) -> list[Any]:
                def apply(*tile: Array) -> tuple[Array, ...]:
                    queue = _Tile(
                        tile[:6], encoded.layout, terms, capacity, floor, arrivals._markov
                    )
                    return *figure(queue, *tile[6:]), queue.rest

                operands = [(arrivals._D0, 2), (arrivals._D1, 2), (arrivals._rate, 0), (theta, 0)]
                memory = (
                    2**62 if one else 4 * (terms + (capacity + 4 * min(terms, capacity)) * order**2)
                )
                everything = [*operands, encoded.params, (known, 2), *extra]
                return run(apply, self.shape, everything, order=order, memory=memory, where=where)

            scale, least = 0.0 if solving else 1e-10, capacity * theta / arrivals._rate
            return with_enough_events(compute, self.service, theta, floor, scale, least)

        solving = "_solved" not in vars(self)
        found = at_floor(_FLOOR)
        return at_floor(_LOWEST_FLOOR) if solving and (found[0] < _SMALL_LOSS).any() else found

    def support(self, kind: Any) -> tuple[Array | float, Array | float]:
        if kind == "length":
            return 0.0, self.capacity
        low, high = self.service._support()
        services = self.capacity - (kind == "waiting")
        with np.errstate(invalid="ignore"):
            return low if kind == "sojourn" else 0.0, np.where(services > 0, services * high, 0.0)

    @lazy
    def _moments(self) -> dict[int, Array]:
        return {}

    def moment(self, kind: Kind, k: int) -> Array:
        if kind == "sojourn":
            return moment_of_sum(Delay(self, "waiting"), self.service, k)
        raw = np.broadcast_arrays(*(self.service._moment_or_one(j) for j in range(k + 2)))
        if k not in self._moments:
            series = np.stack([m / float(math.factorial(j)) for j, m in enumerate(raw)], axis=-1)
            series[series == np.inf] = 0.0
            self._moments[k] = self._figure(lambda queue, own: queue.moments(own, k), (series, 1))[
                0
            ]
        values = self._moments[k][..., int(kind == "waiting")] * float(math.factorial(k))
        if kind == "workload":
            return np.where(raw[k + 1] == np.inf, np.inf, values)
        return np.where(self.capacity == 1, 0.0, np.where(raw[k] == np.inf, np.inf, values))

    def variance(self, kind: Kind) -> Array | None:
        return Delay(self, "waiting")._var() + self.service._var() if kind == "sojourn" else None

    @lazy
    def _in_matrices(self) -> FiniteCorrelated | None:
        """The same queue as a QBD, if the service has few phases and none is very fast."""
        if self._order * (self.service._phases or math.inf) > MATRIX_PHASES:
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
        pmf, starts, x = self._figure(lambda queue: (queue.lengths(), queue.starts, queue.x))
        return FiniteTails(self.arrivals, self.service, pmf, starts, x, float(self.throughput()))

    def curve(self, kind: Kind, curve: Curve, x: Array) -> Array:
        if self.shape or x.ndim > 1:
            return self.each(lambda model, own: model.curve(kind, curve, own), x)
        if self._in_matrices is not None:
            return self._in_matrices.curve(kind, curve, x)
        if kind == "sojourn":
            return Sum(Delay(self, "waiting"), self.service)._inside(curve, x)
        return self._tails.curve(kind == "waiting", curve, x)

    def breaks(self) -> Array | None:
        return self._tails.breaks

    def transform(self, kind: Kind, s: NDArray[Any]) -> NDArray[Any]:
        if self.shape or s.ndim > 1:
            return self.each(lambda model, own: model.transform(kind, own), s)
        if self._in_matrices is not None:
            return self._in_matrices.transform(kind, s)
        values = self._tails.transform(kind != "workload", s)
        return values * self.service._lst(s) if kind == "sojourn" else values

    def departure_interval(self) -> Distribution:
        empty = self._figure(lambda queue: (queue.x[0],))[0]
        return after_idling(self.arrivals, self.service, self.masked(empty, points=True))
