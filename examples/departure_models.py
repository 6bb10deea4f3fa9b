"""Figures 4 to 9 of Kumaran, Mitchell and van de Liefvoort, as tables.

The paper is "Characterization of the departure process from an ME/ME/1 queue". Arrivals have rate
1, and the models have level 10. The exact figures, which the paper lacks, come first.
"""

import numpy as np

import fastq as fq

LEVEL = 10
METHODS = ("kumaran", "green", "truncated")


def balanced(mean, scv):
    """The hyperexponential law with balanced means, equations (30) and (31)."""
    p = 0.5 + 0.5 * np.sqrt((scv - 1) / (scv + 1))
    probs = np.stack([p, 1 - p], axis=-1)
    return fq.Hyperexponential(probs, 2 * probs / mean)


def streams(arrivals, service):
    exact = fq.Queue(arrivals, service).departures
    return [exact, *(exact.approximate(method, LEVEL) for method in METHODS)]


def table(title, label, points, columns):
    print(f"\n{title}\n{label:>8}" + "".join(f"{name:>14}" for name in ("exact", *METHODS)))
    for point, *row in zip(points, *columns, strict=True):
        print(f"{point:8g}" + "".join(f"{value:14.6g}" for value in row))


def lags_and_moments(lag_figure, moment_figure, name, found):
    lags, orders = np.arange(1, 16), np.arange(1, 6)
    correlations = [stream.autocorrelation(lags) for stream in found]
    table(f"Figure {lag_figure}. {name}: autocorrelation", "lag", lags, correlations)
    moments = [stream.interval.moment(orders) for stream in found]
    table(f"Figure {moment_figure}. {name}: moments of an interval", "order", orders, moments)


erlang = fq.Erlang(10, 10 / 0.8)
found = streams(fq.Poisson(1.0), erlang)
lags_and_moments("4a", "4b", "M/E10/1", found)
x = np.arange(1, 17) / 4
table("Figure 5. M/E10/1: density of an interval", "x", x, [s.interval.pdf(x) for s in found])

for part, scv in (("a", 1.0), ("b", 4.0)):
    found = streams(balanced(1.0, 4.0), balanced(0.8, scv))
    lags_and_moments(f"6{part}", f"7{part}", f"H2/H2/1, service SCV {scv:g}", found)

scvs = np.array([1.0, 2, 4, 8, 16, 32])
found = streams(balanced(1.0, scvs), erlang)
for part, lag in (("a", 1), ("b", 2)):
    columns = [stream.autocorrelation(lag) for stream in found]
    table(f"Figure 8{part}. H2/E10/1: lag {lag} by the SCV of arrivals", "SCV", scvs, columns)

loads = np.linspace(0.05, 0.95, 10)
found = streams(balanced(1.0, 4.0), fq.Erlang(10, 10 / loads))
table("Figure 9a. H2/E10/1: lag 1", "load", loads, [s.autocorrelation(1) for s in found])
table("Figure 9b. H2/E10/1: SCV of an interval", "load", loads, [s.interval.scv() for s in found])
