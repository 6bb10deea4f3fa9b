"""The single-server queue that users build."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Array, Result, Shape, joint_shape, lazy, real, require, result
from .._distributions.base import Distribution
from .._distributions.frozen import as_distribution
from .._errors import InvalidModelError, ModelTooLargeError, Status, report
from .._processes.base import Process
from .._processes.batches import BMAP
from .._processes.markovian import RAP, Poisson
from .._processes.renewal import MarkovRenewal, Renewal, matrix_form
from .correlated import CorrelatedService
from .counts import event_rate
from .finite import MAX_CAPACITY
from .finite_correlated import FiniteCorrelated
from .finite_general import FiniteGeneral
from .independent import MATRIX_PHASES, IndependentService
from .results import Delay, Departures, Length
from .solution import HIGHEST_LOAD, Solution
from .sum_space import SumSpace, suits_sum_space
from .unbounded import Unbounded

Server = RAP | Distribution | MarkovRenewal


def _fits_a_qbd(source: RAP | BMAP, law: Distribution) -> bool:
    return source._order * (law._phases or math.inf) <= MATRIX_PHASES


def read_model(arrivals: Any, service: Any) -> tuple[RAP | BMAP, Server, Array]:
    """The arrivals as matrices, the service in the form that its solver takes, and the load."""
    batches = isinstance(arrivals, BMAP) and arrivals._jumps.shape[-3] > 1
    source = arrivals if batches else matrix_form(arrivals, "arrivals")
    if isinstance(service, Renewal) or (batches and isinstance(service, Poisson)):
        service = service.interval
    server: Server
    if isinstance(service, MarkovRenewal) and (
        batches or not _fits_a_qbd(source, service.interval)
    ):
        server, mean = service, service.interval._moment(1)
    elif isinstance(service, Process):
        if batches:
            raise InvalidModelError(
                "with BMAP arrivals the service must be a distribution or a MarkovRenewal process"
            )
        server = matrix_form(service, "service")
        mean = 1.0 / server._rate
    else:
        server = as_distribution(service, "service")
        mean = server._moment(1)
    joint_shape(arrivals=source._shape, service=server._shape)
    return source, server, np.asarray(source._rate[()] * mean)


def read_capacity(capacity: ArrayLike) -> Array:
    """Whole numbers from 1 to the limit."""
    if isinstance(capacity, bool | np.bool_):
        raise InvalidModelError("capacity is a truth value, but it must be a whole number >= 1")
    places = real(capacity, "capacity")
    rule = "a whole number >= 1, with the customer in service. Use None for an infinite buffer"
    require(
        (places >= 1) & (places == np.floor(places)) & (places < np.inf), "capacity", places, rule
    )
    if places.max(initial=1.0) > MAX_CAPACITY:
        raise ModelTooLargeError(
            f"capacity is {places.max():,.0f}, and the limit is {MAX_CAPACITY:,}. "
            "RationalQueue approximates a buffer of any size."
        )
    return places


def refusals(load: Array, shape: Shape, limit: float = HIGHEST_LOAD) -> Any:
    """Report the models that are unstable or hold NaN. Gives their status, or None if none do."""
    if (load.max(initial=0.0) if load.ndim else float(load)) < limit:
        return None
    unstable = (load >= limit) & (limit < math.inf)
    status = np.broadcast_to(unstable * Status.UNSTABLE + np.isnan(load) * Status.INVALID, shape)
    detail = ""
    if unstable.any():
        size = "the highest is" if shape else "rate times mean service is"
        detail = f" ({size} {np.nanmax(load):.6g}). Lower the load or give a capacity"
    report(status, detail)
    return status


def finite_solution(
    source: RAP | BMAP,
    server: Server,
    load: Array,
    capacity: Array,
    shape: Shape,
    refused: Any,
) -> Solution:
    """The solver for a finite buffer."""
    require(load != np.inf, "the load", load, "finite: the service needs a mean")
    if isinstance(source, RAP) and isinstance(server, Distribution) and _fits_a_qbd(source, server):
        # The QBD's cost does not grow with the phase changes in one service.
        stiff = (event_rate(source) * server._moment(1) > 1e3).any()
        server = matrix_form(server, "service") if stiff else server
    if isinstance(source, RAP) and isinstance(server, RAP):
        return FiniteCorrelated(source, server, load, capacity, shape, refused)
    return FiniteGeneral(source, server, load, capacity, shape, refused)


class Queue:
    """One server that takes customers in the order of arrival, in the steady state.

    `arrivals` is a process, or a distribution for its renewal process. `service` is a distribution
    for independent service times, or a process for correlated ones, whose phase rests while the
    server is idle. `capacity` counts the customer in service, and None is an infinite buffer;
    arrivals that find it full are lost. Figures are computed on first use and share their work.
    """

    def __init__(self, arrivals: Any, service: Any, *, capacity: ArrayLike | None = None) -> None:
        self._given = arrivals, service
        source, server, load = read_model(arrivals, service)
        self._load, self._capacity = load, None if capacity is None else read_capacity(capacity)
        shape = joint_shape(arrivals=source._shape, service=server._shape)
        self._solution: Solution
        if self._capacity is not None:
            shape = joint_shape(queue=shape, capacity=self._capacity.shape)
            refused = refusals(load, shape, math.inf)
            self._solution = finite_solution(source, server, load, self._capacity, shape, refused)
            return
        refused = refusals(load, shape)
        if isinstance(source, BMAP) or isinstance(server, MarkovRenewal):
            self._solution = Unbounded(source, server, load, shape, refused)
        elif isinstance(server, RAP):
            self._solution = CorrelatedService(source, server, load, shape, refused)
        elif suits_sum_space(arrivals, source, server):
            self._solution = SumSpace(source, server, load, shape, refused)
        else:
            self._solution = IndependentService(source, server, load, shape, refused)

    @property
    def arrivals(self) -> Any:
        """The arrivals, as given."""
        return self._given[0]

    @property
    def service(self) -> Any:
        """The service, as given."""
        return self._given[1]

    @property
    def capacity(self) -> Result:
        """The most customers in the system, or None."""
        return None if self._capacity is None else result(self._capacity.astype(int), self.shape)

    @property
    def shape(self) -> Shape:
        """The shape of the batch: () for one model."""
        return self._solution.shape

    @property
    def status(self) -> Result:
        """0 for a model that was solved, and otherwise the `Status` that says why not."""
        status = self._solution.status
        return result(status, self.shape) if self.shape else Status(int(status))

    @property
    def load(self) -> Result:
        """The arrival rate times the mean service time."""
        return result(self._load, self.shape)

    @property
    def utilization(self) -> Result:
        """The share of time that the server is busy."""
        return result(self._solution.masked(self._solution.utilization()), self.shape)

    @property
    def loss_probability(self) -> Result:
        """The share of arrivals that are turned away."""
        return result(self._solution.masked(self._solution.loss()), self.shape)

    @property
    def waiting(self) -> Distribution:
        """The time from an admitted customer's arrival to the start of service."""
        return Delay(self._solution, "waiting")

    @property
    def sojourn(self) -> Distribution:
        """The time from an admitted customer's arrival to departure."""
        return Delay(self._solution, "sojourn")

    @property
    def workload(self) -> Distribution:
        """The work in the system at a random time."""
        return Delay(self._solution, "workload")

    @property
    def length(self) -> Length:
        """The number in the system at a random time, with the customer in service."""
        return Length(self._solution)

    @property
    def departures(self) -> Departures:
        """The stream of departures."""
        return self._departures

    @lazy
    def _departures(self) -> Departures:
        return Departures(self._solution)

    def __repr__(self) -> str:
        room = "" if self._capacity is None else f", capacity={self._capacity.astype(int)}"
        return f"Queue({self.arrivals!r}, {self.service!r}{room})"
