"""How well a fitted model predicts the replay of its trace."""

from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .._distributions.discrete import Deterministic
from .._distributions.gamma import Erlang
from .._processes.markovian import RAP
from .._queues.queue import Queue
from .targets import TRUSTED_LOAD, Targets, replay

_CHECK_LOADS = np.array([0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8])
_CUSTOMERS = 200_000  # a shorter trace is replayed several times with random service
_MEDIAN_LIMIT, _WORST_LIMIT = 0.10, 0.25


@dataclass(frozen=True)
class SojournRow:
    """Sojourn times at one load, in the trace's unit. An error is model / trace - 1.

    With constant service the percentile can take far longer than the fit, and is None.
    """

    service: str
    load: float
    trace_mean: float
    model_mean: float
    mean_error: float
    trace_p99: float | None = None
    model_p99: float | None = None
    p99_error: float | None = None

    def __str__(self) -> str:
        cells = "{:11.4g}{:11.4g}{:+8.1%}".format
        text = f"{self.service:13}{self.load:5.2f}"
        text += cells(self.trace_mean, self.model_mean, self.mean_error)
        if self.p99_error is not None:
            text += cells(self.trace_p99, self.model_p99, self.p99_error)
        return text


@dataclass(frozen=True)
class DispersionRow:
    """The index of dispersion for counts in windows of one length."""

    window: float
    trace: float
    model: float


@dataclass(frozen=True)
class FitReport:
    """Plain data: `dataclasses.asdict` makes it ready for JSON, and `str` makes it a table.

    `median_error` and `worst_error` are of the mean sojourn, at loads up to 0.8.
    """

    structure: str
    states: int
    intervals: int
    rate: float
    trace_scv: float
    model_scv: float
    median_error: float
    worst_error: float
    sojourns: tuple[SojournRow, ...]
    idc: tuple[DispersionRow, ...]
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        lines = [
            f"{self.states}-state MAP ({self.structure}) for {self.intervals:,} intervals "
            f"at rate {self.rate:.6g}",
            f"Error of the mean sojourn up to load {TRUSTED_LOAD}: "
            f"median {self.median_error:.1%}, worst {self.worst_error:.1%}",
            "",
            f"{'':18}{'Mean sojourn':>30}{'99th percentile':>30}",
            f"{'Service':13}{'Load':>5}" + 2 * f"{'Trace':>11}{'Model':>11}{'Error':>8}",
            *map(str, self.sojourns),
            "",
            f"{'':18}{'Trace':>11}{'Model':>11}",
            f"{'SCV':18}{self.trace_scv:11.4g}{self.model_scv:11.4g}",
            *(f"IDC at {r.window:<11.4g}{r.trace:11.4g}{r.model:11.4g}" for r in self.idc),
            *(f"\nWarning: {message}" for message in self.warnings),
        ]
        return "\n".join(lines)


def _sojourn_rows(model: RAP, gaps: Array, loads: Array, unit: float) -> list[SojournRow]:
    """Constant service at the loads of the fit, and Erlang service, which the fit never saw."""
    rows = []
    for load in loads.tolist():
        seen = unit * float(replay(gaps, np.full(len(gaps), load)).mean())
        mean = unit * float(Queue(model, Deterministic(load)).sojourn.mean())
        rows.append(SojournRow("deterministic", load, seen, mean, mean / seen - 1))
    repeats = -(-_CUSTOMERS // len(gaps))
    drawn = np.random.default_rng(0).gamma(10.0, 0.1, (repeats, len(gaps)))
    for load in _CHECK_LOADS.tolist():
        times = np.concatenate([replay(gaps, load * row) for row in drawn])
        seen, tail = unit * float(times.mean()), unit * float(np.quantile(times, 0.99))
        sojourn = Queue(model, Erlang(10, 10.0 / load)).sojourn
        mean, p99 = unit * float(sojourn.mean()), unit * float(sojourn.ppf(0.99))
        rows.append(
            SojournRow("Erlang-10", load, seen, mean, mean / seen - 1, tail, p99, p99 / tail - 1)
        )
    return rows


def assess(
    model: RAP, structure: str, gaps: Array, targets: Targets, rate: float, doubts: list[str]
) -> FitReport:
    """Compare a model and gaps that both have rate 1, and give times at the true `rate`."""
    rows = _sojourn_rows(model, gaps, targets.loads, 1.0 / rate)
    trusted = [row for row in rows if row.load <= TRUSTED_LOAD]
    errors = np.abs([row.mean_error for row in trusted])
    idc = np.column_stack([targets.windows / rate, targets.idc, model.idc(targets.windows)])
    report = FitReport(
        structure=structure,
        states=model.states,
        intervals=len(gaps),
        rate=rate,
        trace_scv=targets.scv,
        model_scv=float(model.interval.scv()),
        median_error=float(np.median(errors)),
        worst_error=float(errors.max()),
        sojourns=tuple(rows),
        idc=tuple(DispersionRow(*row) for row in idc.tolist()),
        warnings=tuple(doubts),
    )
    if report.median_error <= _MEDIAN_LIMIT and report.worst_error <= _WORST_LIMIT:
        return report
    poor = (
        f"the model fits the trace badly: its mean sojourn is off by {report.worst_error:.0%} at "
        f"load {trusted[errors.argmax()].load:g}, and by {report.median_error:.0%} at the median. "
        "See `report`, and replay the trace with `simulate` at the load that matters."
    )
    return replace(report, warnings=(*doubts, poor))
