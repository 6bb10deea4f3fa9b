"""From a trace to a MAP with a report."""

from numpy.typing import ArrayLike

from .._errors import InvalidModelError, warn
from .._processes.base import Process
from .._processes.markovian import MAP, from_matrices
from .._traces.trace import Trace
from .report import FitReport, assess
from .screening import check, doubts
from .search import search
from .targets import Targets


class FittedMAP(MAP):
    """A MAP that was fitted to a trace."""

    def __init__(self, D0: ArrayLike, D1: ArrayLike, report: FitReport) -> None:
        super().__init__(D0, D1)
        self._report = report

    @property
    def report(self) -> FitReport:
        """The model's predictions beside replays of the trace. Print it for a table."""
        return self._report


def trace(trace: Trace | ArrayLike) -> FittedMAP:
    """A MAP of at most 32 states that has the trace's rate and queues as the trace does.

    `trace` is a Trace or its intervals. The fit is by least squares on the logarithms of the
    replayed sojourn's first two moments at 10 to 12 loads and, with less weight, of the IDC and
    SCV. It is deterministic. It warns of a poor fit and of a trace that is short or plainly
    not stationary, and refuses one that is constant or has fewer than 200 intervals.
    """
    if isinstance(trace, Process) and not isinstance(trace, Trace):
        raise InvalidModelError(
            f"trace must be a Trace or its intervals, not a {type(trace).__name__}. "
            "Use fit.markov_meco to reduce a process, or fit a sample of it."
        )
    data = trace if isinstance(trace, Trace) else Trace(trace)
    check(data.intervals)
    rate = float(data.rate)
    gaps = data.intervals * rate
    targets = Targets(gaps)
    best = search(gaps, targets)
    batch = best.family.build(best.parameters[None])
    model = from_matrices(batch.D0[0], batch.D1[0], markov=True)
    report = assess(model, str(best.family), gaps, targets, rate, doubts(gaps))
    for message in report.warnings:
        warn(message)
    scaled = model.with_rate(rate)
    return FittedMAP(scaled.D0, scaled.D1, report)
