"""What a user gets for one node of a solved network."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Array, Index, Result, lazy, pick, result
from .._distributions.base import Curve, Distribution
from .._distributions.mixture import Mixture, weighted
from .._queues.independent import IndependentService, Passage
from .._queues.queue import Queue
from .._queues.results import Delay
from .._queues.solution import Kind, LengthCurve, Solution


class Marked(IndependentService):
    """A queue as some of its customers see it. `marks` is their part of D1."""

    _in_matrices = None

    def __init__(self, whole: IndependentService, marks: Array) -> None:
        super().__init__(whole.arrivals, whole.service, whole.load, whole.shape, whole.refused)
        self._whole, self._marks = whole, marks

    @lazy
    def _passage(self) -> Passage:
        found = self._whole._passage._replace(means=None)  # those are of all customers
        self._panels, self._memory = self._whole._panels, self._whole._memory
        return found

    @property
    def _seen(self) -> tuple[Array, Array]:
        return self._marks, np.asarray((self.arrivals._pi @ self._marks).sum(axis=(-2, -1)))

    def at(self, index: Index) -> "Marked":
        return Marked(self._whole.at(index), pick(self._marks, 2, index))


class Unhindered(Solution):
    """Where `free`, a constant service that follows one no faster, so that nobody ever waits.

    Elsewhere it is the solution `other`. `time` is the service time. Each of `leaders` is a
    solution, with the models in which this node passes on its departures.
    """

    def __init__(self, other: Any, time: Array, leaders: list[tuple[Solution, Any]]) -> None:
        self.other, self._time = other, time
        self.shape, self.refused = other.shape, other.refused
        self._free = np.asarray(np.any([led for _, led in leaders], axis=0))
        self._sources = [pair for pair in (*leaders, (other, ~self._free)) if pair[1].any()]

    def _either(self, own: Any, other: Any, points: bool = False) -> Any:
        free = self._free[..., None] if points else self._free
        return np.where(free, own, own if free.all() else other())

    def _outcome(self) -> NDArray[np.int64]:
        return np.zeros(self.shape, np.int64) if self._free.all() else self.other._outcome()

    def at(self, index: Index) -> Solution:
        source = next(one for one, used in self._sources if pick(used, 0, index)).at(index)
        if not pick(self._free, 0, index):
            return source
        return Unhindered(self.other.at(index), pick(self._time, 0, index), [(source, np.True_)])

    @property
    def one_by_one(self) -> bool:
        return not self._free.all()

    def least_tail(self) -> float:
        return 0.0 if self._free.all() else float(self.other.least_tail())

    def loss(self) -> Array:
        return np.zeros(())

    def utilization(self) -> Array:
        return np.asarray(self.other.load)

    def throughput(self) -> Array:
        return np.asarray(self.other.throughput())

    def support(self, kind: Any) -> tuple[Array | float, Array | float]:
        top = {"waiting": 0.0, "length": 1.0}.get(kind, self._time)
        return self.other.support(kind)[0], np.where(self._free, top, np.inf)

    def moment(self, kind: Kind, k: int) -> Array:
        share = {"waiting": 0.0, "sojourn": 1.0, "workload": self.other.load / (k + 1)}[kind]
        return np.asarray(self._either(share * self._time**k, lambda: self.other.moment(kind, k)))

    def curve(self, kind: Kind, curve: Curve, x: Array) -> Array:
        time, rate = self._time[..., None], self.other.arrivals._rate[..., None]
        tail = {"waiting": 0.0, "sojourn": 1.0, "workload": rate * (time - x)}[kind] * (x < time)
        own = {
            "sf": tail,
            "cdf": 1.0 - tail,
            "pdf": (kind == "workload") * (x < time) * rate,
        }
        return np.asarray(self._either(own[curve], lambda: self.other.curve(kind, curve, x), True))

    def transform(self, kind: Kind, s: NDArray[Any]) -> NDArray[Any]:
        u, load = s * self._time[..., None], self.other.load[..., None]
        work = 1.0 - load - load * np.where(u == 0, -1.0, np.expm1(-u) / u)
        own = {"waiting": 1.0 + 0 * u, "sojourn": np.exp(-u), "workload": work}[kind]
        return np.asarray(self._either(own, lambda: self.other.transform(kind, s), True))

    def length_binomials(self, k: int) -> Array:
        own = self.other.load[..., None] * np.eye(1, k)[0]
        return np.asarray(self._either(own, lambda: self.other.length_binomials(k), True))

    def length_curve(self, curve: LengthCurve, n: Array) -> Array:
        tail = self.other.load[..., None] * (n == 0)
        own = {
            "sf": tail,
            "cdf": 1.0 - tail,
            "pmf": (n == 0) - tail + self.other.load[..., None] * (n == 1),
        }
        return np.asarray(self._either(own[curve], lambda: self.other.length_curve(curve, n), True))

    @property
    def source(self) -> Solution:
        return self._sources[-1][0]

    def departure_interval(self) -> Distribution:
        laws = [source.departure_interval() for source, _ in self._sources]
        shares = np.stack([1.0 * used for _, used in self._sources], axis=-1)
        return Mixture._of(shares, laws) if len(laws) > 1 else laws[0]

    def departure_covariances(self, lags: Array, summed: bool) -> Array:
        parts = (
            weighted(used[..., None], source.departure_covariances(lags, summed))
            for source, used in self._sources
        )
        return np.asarray(sum(parts))

    def departure_idi(self) -> Array:
        return np.asarray(sum(weighted(used, s.departure_idi()) for s, used in self._sources))


class Flow:
    """The routed customers at a node, without its cross traffic."""

    def __init__(self, solution: Solution) -> None:
        self.waiting: Distribution = Delay(solution, "waiting")
        self.sojourn: Distribution = Delay(solution, "sojourn")


class Node(Queue):
    """A Queue whose `arrivals` are the network's model of all that reaches the node."""

    def __init__(self, queue: Queue, name: Any, exact: Any, marks: Array | None) -> None:
        vars(self).update(vars(queue))
        self._name, self._is_exact, self._marks = name, np.asarray(exact), marks

    @property
    def name(self) -> Any:
        """The node's key."""
        return self._name

    @property
    def exact(self) -> Result:
        """Whether its waits, lengths and loss are exact. If not, they are approximate."""
        return result(self._is_exact, self.shape)

    @lazy
    def tagged(self) -> Flow:
        """The waiting and sojourn times of the routed customers alone."""
        solution: Any = self._solution
        return Flow(solution if self._marks is None else Marked(solution, self._marks))

    def __repr__(self) -> str:
        return f"<{'exact' if self._is_exact.all() else 'approximate'} node {self._name!r}>"
