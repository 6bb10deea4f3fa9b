"""Figures 1 to 5 of Akar and Arıkan, "A numerically efficient method for the MAP/D/1/K queue via
rational approximations", with exact values beside the approximations.

Their K is the waiting room, so the capacity is K + 1. A dash marks an approximant with no answer.
"""

import warnings

import numpy as np
from scipy import optimize

import fastq as fq

CELL = fq.Deterministic(1.0)
APPROXIMANTS = {
    "E(4)": {"erlang": 4},
    "P(1,1)": {"pade": (1, 1)},
    "P(2,2)": {"pade": (2, 2)},
    "P(3,3)": {"pade": (3, 3)},
}


def on_off(count, silence, burst, peak):
    source = fq.MMPP([[-1 / silence, 1 / silence], [1 / burst, -1 / burst]], [0.0, peak])
    return fq.superpose(*[source] * count)


def approximate(figure, arrivals, capacity, degree):
    with warnings.catch_warnings(action="error", category=fq.FastqWarning):
        try:
            queue = fq.RationalQueue(arrivals, CELL, capacity=capacity, **degree)
            return f"{getattr(queue, figure):12.4g}"
        except (fq.ConvergenceError, fq.FastqWarning):
            return f"{'-':>12}"


def heading(title):
    print(f"\n{title}\n{'':30}{'exact':>12}" + "".join(f"{name:>12}" for name in APPROXIMANTS))


def row(label, exact, figure, arrivals, capacity=None):
    others = (approximate(figure, arrivals, capacity, degree) for degree in APPROXIMANTS.values())
    print(f"{label:30}{exact:12.4g}" + "".join(others))


def loss(label, arrivals, room):
    exact = fq.Queue(arrivals, CELL, capacity=room + 1).loss_probability
    row(f"{label}, K = {room}", exact, "loss_probability", arrivals, room + 1)


heading("Figure 1: decay rate of M/D/1")
for load in (0.1, 0.2, 0.3, 0.5, 0.7, 0.9):
    root = optimize.brentq(lambda s, load=load: load * np.expm1(s) - s, 1e-6, 20)
    row(f"load {load}", root, "decay_rate", fq.Poisson(load))

heading("Figure 2: loss of M/D/1/K")
for load in (0.3, 0.6, 0.9):
    for room in (2, 10, 40):
        loss(f"load {load}", fq.Poisson(load), room)

heading("Figure 3: loss against the buffer, with on-off sources")
for count in (12, 20, 30):
    for room in (8, 100, 1024):
        loss(f"{count} sources", on_off(count, 4363.63, 436.36, 0.275), room)

for burst in (436.36, 4.3636):
    heading(f"Figure 4: loss against the number of sources, bursts of {burst}")
    for count in (4, 12, 20, 30):
        loss(f"{count} sources", on_off(count, 10 * burst, burst, 0.275), 8)

for peak, silence in ((4, 780), (8, 1580)):
    heading(f"Figure 5: loss with a large buffer, peak rate {peak}")
    for count in (2, 4, 6, 8, 10):
        loss(f"{count} sources", on_off(count, silence, 20, peak), 1024)
