"""Tables 1 to 3 of Johnson, "Markov MECO": fits to superpositions, judged in a MAP/M/1 queue.

AP1-2 and AP1-8 follow the paper's appendix, which differs from the processes in its tables.
"""

import warnings

import numpy as np

import fastq as fq

LOADS = np.array([0.6, 0.9])


def stages(rates, onward):
    """Stages in a line, with these rates of leaving each and of entering the next."""
    return fq.PH(np.eye(len(rates))[0], np.diag(onward, 1) - np.diag(rates))


def bursty(mean, c):
    """The hyperexponential law with the three moments of a gamma law."""
    second = 1 + c**2
    return fq.fit.meco(mean, second * mean**2, second * (1 + 2 * c**2) * mean**3, order=1)


E = fq.Erlang
PAIR = [stages([1, 1, 1], [1, 0.5]), stages([2, 3], [2])]
MILD, WILD, SLOW_MILD, SLOW_WILD = (3 * [bursty(m, c)] for m in (1, 5) for c in (1.5, 2.5))
SOURCES = {
    "AP1-1": 4 * [E(3, 1)],
    "AP1-2": [*PAIR, stages([1, 2, 3, 5], [1, 2, 3])],
    "AP1-3": [*PAIR, stages([3, 4, 5, 6], [3, 4, 2.5])],
    "AP1-4": 4 * [E(3, 1)] + [fq.Hyperexponential([0.5, 0.5], [1, 4])],
    "AP1-5": 3 * [E(4, 1)],
    "AP1-6": 5 * [E(2, 1)] + [E(5, 3)],
    "AP1-7": 5 * [E(2, 1)] + [E(5, 6)],
    "AP1-8": [E(2, 1), stages([3, 4], [3]), E(3, 2)],
    "AP2-1": MILD,
    "AP2-2": 2 * MILD,
    "AP2-3": WILD,
    "AP2-4": 2 * WILD,
    "AP2-5": MILD + WILD,
    "AP2-6": MILD + SLOW_MILD,
    "AP2-7": WILD + SLOW_WILD,
    "AP2-8": MILD + SLOW_WILD,
    "AP2-9": WILD + SLOW_MILD,
}
PROCESSES = {name: fq.superpose(*sources) for name, sources in SOURCES.items()}


def lengths(arrivals):
    return fq.Queue(arrivals, fq.Exponential(arrivals.rate / LOADS)).length.mean()


def errors(process, match, order):
    """The relative error in E[N] at each load, and whether the target was out of reach."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", fq.FastqWarning)
        fitted = fq.fit.markov_meco(process, match, order)
    return lengths(fitted) / lengths(process) - 1, bool(caught)


print("Table 1\n           mean      SCV skewness    lag 1      IDI  states")
rows = []
for name, process in PROCESSES.items():
    law = process.interval
    m1, m2, m3 = law.moment([1, 2, 3])
    skewness = (m3 - 3 * m1 * m2 + 2 * m1**3) / law.std() ** 3
    figures = m1, law.scv(), skewness, process.autocorrelation(1), process.idi()
    print(f"{name:6}" + "".join(f"{x:9.3f}" for x in figures) + f"{process.states:8}")
    least = fq.fit.meco(m1, m2, m3).order
    for order in range(least, least + 3):
        cells = [errors(process, match, order) for match in (None, "lag1", "idi")]
        rows.append((name, order, lengths(process), cells))
        if not any(missed for _, missed in cells):
            break

for k, load in enumerate(LOADS):
    print(f"\nTable {k + 2}: relative error in E[N] at load {load} (* target out of reach)")
    print("       order     E[N]  renewal     lag 1       IDI")
    for name, order, exact, cells in rows:
        shown = "".join(f"{error[k]:9.3f}{'*' if missed else ' '}" for error, missed in cells)
        print(f"{name:6}{order:6}{exact[k]:9.3f}{shown}")
