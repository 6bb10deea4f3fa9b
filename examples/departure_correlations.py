"""Figures 2 to 4 and 6 and Table 1 of Yeh and Chang, "Characterizing the departure process of a
single server queue from the embedded Markov renewal process at departures".

The paper does not give its hyperexponential law. This one has balanced means and the SCV 4.
"""

import numpy as np

import fastq as fq

LAGS = np.array([1, 2, 3, 4, 5, 7, 10, 15, 20, 30])


def show(title, columns):
    print(f"{title}\n{'lag':>4}" + "".join(f"{name:>12}" for name in columns))
    for lag, *values in zip(LAGS, *columns.values(), strict=True):
        print(f"{lag:4}" + "".join(f"{value:12.6f}" for value in values))
    print()


def correlations(title, services):
    source = fq.MMPP([[-0.1, 0.1], [0.1, -0.1]], rates=[1.0, 0.3])
    streams = {name: fq.Queue(source, law).departures for name, law in services.items()}
    streams = {"arrivals": source} | streams
    show(title, {name: stream.autocorrelation(LAGS) for name, stream in streams.items()})


correlations(
    "Figure 2: autocorrelation of departures, by the law of service",
    {
        "D": fq.Deterministic(1),
        "E4": fq.Erlang(4, 4),
        "M": fq.Exponential(1),
        "H2": fq.fit.h2(1, 4),
    },
)
correlations(
    "Figure 3: autocorrelation of MMPP/D/1 departures, by the rate of service",
    {rate: fq.Deterministic(1 / rate) for rate in (1.25, 1.0, 0.8)},
)
correlations(
    "Figure 4: autocorrelation of MMPP/M/1 departures, by the rate of service",
    {rate: fq.Exponential(rate) for rate in (1.25, 1.0, 0.8)},
)

first = fq.Queue(fq.MMPP([[-0.01, 0.01], [0.02, -0.02]], rates=[0.05, 0.1]), fq.Deterministic(1))
matched = fq.fit.mmpp2(first.departures)
second = fq.Queue(matched, fq.Deterministic(4))
show(
    "Figure 6: autocovariance of the departures from node 1, and of the matched MMPP",
    {"departures": first.departures.autocovariance(LAGS), "MMPP": matched.autocovariance(LAGS)},
)

print(f"Table 1: mean delay\n{'':22}{'node 1':>9}{'node 2':>9}{'total':>9}")
for name, delays in {
    "fit.mmpp2": (first.sojourn.mean(), second.sojourn.mean()),
    "the paper's simulation": (1.0411, 4.8533),
}.items():
    print(f"{name:22}" + "".join(f"{delay:9.4f}" for delay in (*delays, sum(delays))))
