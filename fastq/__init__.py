"""Exact waits, losses and departure processes of queues fed by correlated traffic."""

from . import fit
from ._distributions.base import Distribution
from ._distributions.discrete import Deterministic, Empirical
from ._distributions.gamma import Erlang, Exponential, Gamma
from ._distributions.mixture import Hyperexponential, Mixture
from ._distributions.phase import ME, PH
from ._errors import (
    ConvergenceError,
    FastqError,
    FastqWarning,
    InvalidModelError,
    ModelTooLargeError,
    Status,
    UnstableQueueError,
)
from ._processes.base import Process
from ._processes.batches import BMAP
from ._processes.markovian import MAP, MMPP, RAP, Poisson
from ._processes.renewal import MarkovRenewal, Renewal
from ._processes.superposition import superpose
from ._queues.blocks import MG1Type
from ._queues.queue import Queue
from ._queues.sizing import required_capacity
from ._rational.queue import RationalQueue
from ._series.light_traffic import LightTraffic
from ._simulation.simulate import simulate
from ._traces.reading import read_trace
from ._traces.trace import Trace

__version__ = "0.1.0"

__all__ = [
    "BMAP",
    "MAP",
    "ME",
    "MMPP",
    "PH",
    "RAP",
    "ConvergenceError",
    "Deterministic",
    "Distribution",
    "Empirical",
    "Erlang",
    "Exponential",
    "FastqError",
    "FastqWarning",
    "Gamma",
    "Hyperexponential",
    "InvalidModelError",
    "LightTraffic",
    "MG1Type",
    "MarkovRenewal",
    "Mixture",
    "ModelTooLargeError",
    "Poisson",
    "Process",
    "Queue",
    "RationalQueue",
    "Renewal",
    "Status",
    "Trace",
    "UnstableQueueError",
    "fit",
    "read_trace",
    "required_capacity",
    "simulate",
    "superpose",
]
