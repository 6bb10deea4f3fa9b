"""The single-server queue that users build."""

from typing import Any

import numpy as np

from .._arrays import Result, Shape, joint_shape, lazy, result
from .._distributions.base import Distribution
from .._distributions.frozen import as_distribution
from .._errors import Status, report
from .._processes.base import Process
from .._processes.renewal import Renewal, matrix_form
from .correlated import CorrelatedService
from .independent import IndependentService
from .results import Delay, Departures, Length
from .solution import Solution

_HIGHEST_LOAD = 1.0 - 1e-14  # above it a load is 1 but for rounding


class Queue:
    """One server that takes customers in the order of arrival, in the steady state.

    `arrivals` is a process, or a distribution for its renewal process. `service` is a distribution
    for independent service times, or a process for correlated ones, whose phase rests while the
    server is idle. Figures are computed on first use and share their work.
    """

    def __init__(self, arrivals: Any, service: Any) -> None:
        self._given = arrivals, service
        source = matrix_form(arrivals, "arrivals")
        if isinstance(service, Renewal):
            service = service.interval
        solver: Any
        server: Any
        if isinstance(service, Process):
            solver, server = CorrelatedService, matrix_form(service, "service")
            mean = 1.0 / server._rate
        else:
            solver, server = IndependentService, as_distribution(service, "service")
            mean = server._moment(1)
        shape = joint_shape(arrivals=source._shape, service=server._shape)
        self._load = load = np.asarray(source._rate * mean)
        refused = None
        if not (load.max(initial=0.0) if shape else float(load)) < _HIGHEST_LOAD:
            refused = np.broadcast_to(load >= _HIGHEST_LOAD, shape) * int(Status.UNSTABLE)
            size = "the highest is" if shape else "rate times mean service is"
            report(refused, f" ({size} {load.max():.6g}). Lower the rate or speed up the service")
        self._solution: Solution = solver(source, server, load, shape, refused)

    @property
    def arrivals(self) -> Any:
        """The arrivals, as given."""
        return self._given[0]

    @property
    def service(self) -> Any:
        """The service, as given."""
        return self._given[1]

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
        return result(self._solution.masked(self._load), self.shape)

    @property
    def loss_probability(self) -> Result:
        """The share of arrivals that are turned away."""
        return result(self._solution.masked(np.zeros(())), self.shape)

    @property
    def waiting(self) -> Distribution:
        """The time from a customer's arrival to the start of service."""
        return Delay(self._solution, "waiting")

    @property
    def sojourn(self) -> Distribution:
        """The time from a customer's arrival to departure."""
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
        return f"Queue({self.arrivals!r}, {self.service!r})"
