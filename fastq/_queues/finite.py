"""What the solvers for a finite buffer share."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fastq_kernels import tiles
from fastq_kernels.levels import renew

from .._arrays import Array, Index, Shape, check_entries, lazy, pick
from .._batch import Operand
from .embedded import Embedded, chain_covariances, total_covariance, trimmed
from .solution import LengthCurve, Solution

MAX_CAPACITY = 2**24
_KEPT_ENTRIES = 2**24  # of stationary rows; a larger batch finds them anew for each figure

# A figure takes a tile of solved queues, with the members that `FiniteBuffer` describes, and tiles
# of any more operands. It returns a tuple of arrays whose shapes do not depend on the capacity.
Figure = Callable[..., tuple[Array, ...]]


def stock_moment(stock: Array, series: Array) -> Array:
    """E[X^k] / k! of a time that is a first part and then a random number of services.

    stock[n, j] is the row E[first^j / j!; n services follow, their first state], and series[j] is
    the matrix E[S^j / j!; next state] of one service, for j = 0 to k. This is Horner's rule.
    """
    terms, order, _, lanes = series.shape
    band = np.zeros((terms, order, terms, order, lanes))
    for j, term in enumerate(series):
        band[np.arange(terms - j), :, np.arange(j, terms)] = term
    forcing = trimmed(stock, 1, 0.0)[::-1].reshape(-1, terms * order, lanes).copy()
    eye = tiles.identity(terms * order, lanes)
    return np.asarray(renew(forcing, band.reshape(eye.shape), eye)[-1, -order:].sum(axis=0))


def _length_curve(queue: Any, n: Array, curve: LengthCurve) -> tuple[Array]:
    table = pmf = queue.lengths()
    if curve != "pmf":
        table = np.vstack([np.cumsum(pmf[:0:-1], axis=0)[::-1], 0 * pmf[0]])
    if curve == "cdf":
        table = np.where(table < 0.5, 1.0 - table, np.cumsum(pmf, axis=0))
    values = np.take_along_axis(table, np.fmin(n, len(pmf) - 1).astype(int), axis=0)
    return (np.where(n < len(pmf), values, float(curve == "cdf")),)


class FiniteBuffer(Solution):
    """Models of one capacity run together, as tiles with these members:

    x, status   the stationary rows, and the kernel's status
    lost()      the customers lost for each one admitted
    lengths()   the law of the length at a random time
    embedded()  the chain at departures
    """

    def __init__(
        self, arrivals: Any, service: Any, load: Array, capacity: Array, shape: Shape, refused: Any
    ) -> None:
        self.arrivals, self.service, self.load, self.capacity = arrivals, service, load, capacity
        self.shape, self.refused = shape, refused
        self._order = arrivals._order * getattr(service, "_order", 1)
        most = int(capacity.max(initial=1.0))
        check_entries((most, self._order, self._order), "the elimination for this capacity")

    @lazy
    def _keep(self) -> bool:
        entries = np.prod(self.shape) * self.capacity.max(initial=1.0) * self._order
        return bool(self.capacity.size == 1 and entries <= _KEPT_ENTRIES)

    @abstractmethod
    def _apply(
        self,
        figure: Figure,
        extra: list[Operand],
        capacity: int,
        where: Any,
        rows: Array | None,
        one: bool,
    ) -> list[Any]:
        """The figure for the models in `where`, from `rows` if known; one at a time if `one`."""

    def _figure(self, figure: Figure, *extra: Operand, one: bool = False) -> list[Any]:
        return self._by_capacity(figure, list(extra), self.solved, self._solved[2], one)

    def _by_capacity(
        self, figure: Figure, extra: list[Operand], where: Any, rows: Array | None, one: bool
    ) -> list[Any]:
        rows = rows if self._keep else None
        if self.capacity.size == 1:
            return self._apply(figure, extra, int(self.capacity.item()), where, rows, one)
        capacities = np.broadcast_to(self.capacity, self.shape) * (1 if where is None else where)
        found: list[Any] = []
        for capacity in np.unique(capacities[capacities > 0]).tolist() or [1]:
            group = capacities == capacity
            parts = self._apply(figure, extra, int(capacity), group, None, one)
            for whole, part in zip(found, parts, strict=False):
                whole[group] = part[group]
            found = found or parts
        return found

    @lazy
    def _solved(self) -> list[Any]:
        """The customers lost for each one admitted, the status, and the rows if they are kept."""

        def figure(queue: Any) -> tuple[Array, ...]:
            return queue.lost(), queue.status, queue.x if self._keep else queue.x[:0]

        wanted = None if self.refused is None else self.refused == 0
        return self._by_capacity(figure, [], wanted, None, False)

    def _outcome(self) -> NDArray[np.int64]:
        return np.asarray(self._solved[1])

    def at(self, index: Index) -> Any:
        service = self.service._at(index) if self.service.shape else self.service
        load, capacity = pick(self.load, 0, index), pick(self.capacity, 0, index)
        return type(self)(self.arrivals._at(index), service, load, capacity, (), None)

    @property
    def one_by_one(self) -> bool:
        return True

    def loss(self) -> Array:
        return np.asarray(np.maximum(self._solved[0], 0.0) / (1.0 + self._solved[0]))

    def utilization(self) -> Array:
        return np.asarray(np.minimum(self.load / (1.0 + self._solved[0]), 1.0))

    def throughput(self) -> Array:
        return np.asarray(self.arrivals._rate / (1.0 + self._solved[0]))

    def length_binomials(self, k: int) -> Array:
        def figure(queue: Any) -> tuple[Array]:
            pmf = queue.lengths()
            factors = (np.arange(len(pmf)) - np.arange(k)[:, None]) / np.arange(1, k + 1)[:, None]
            return (np.cumprod(factors, axis=0) @ pmf,)

        return np.asarray(self._figure(figure)[0])

    def length_curve(self, curve: LengthCurve, n: Array) -> Array:
        return np.asarray(
            self._figure(lambda queue, own: _length_curve(queue, own, curve), (n, 1))[0]
        )

    def departure_covariances(self, lags: Array, summed: bool) -> Array:
        def figure(queue: Any) -> tuple[Array]:
            chain: Embedded = queue.embedded()
            return (chain_covariances(chain, lags, summed),)

        return np.asarray(self._figure(figure)[0])

    def departure_idi(self) -> Array:
        total = self._figure(lambda queue: (total_covariance(queue.embedded()),), one=True)[0]
        return np.asarray(self.departure_interval()._scv() + 2.0 * total * self.throughput() ** 2)
