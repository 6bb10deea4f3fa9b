"""Tables 1 to 8 of Girish and Hu, "Approximations for the departure process of the G/G/1 queue
with Markov-modulated arrivals": their [10/10] approximant, the best estimate, and the exact value.

A star marks an approximant with a pole in the stable range.
"""

import warnings

import fastq as fq


def erlangs(*branches):
    """A mixture from (probability, stages, rate) triples."""
    return fq.Mixture([p for p, _, _ in branches], [fq.Erlang(n, rate) for _, n, rate in branches])


def chain(P, laws):
    return fq.MarkovRenewal(P, [laws[:2], laws[2:]])


FIRST = chain([[0.1, 0.9], [0.7, 0.3]], [fq.Exponential(r) for r in (0.51, 0.5, 0.52, 0.45)])
EXAMPLES = {
    1: (FIRST, [fq.Erlang(3, rate) for rate in (7.5, 3, 1.875)]),
    2: (
        FIRST,
        [fq.Hyperexponential([0.3, 0.2, 0.5], [3 * r, 4 * r, 10 * r]) for r in (0.5, 0.2, 0.125)],
    ),
    3: (
        chain(
            [[0.6, 0.4], [0.2, 0.8]],
            [
                fq.Hyperexponential([p, 1 - p], rates)
                for p, *rates in [
                    (0.3, 0.3, 0.75),
                    (0.8, 0.5, 0.347),
                    (0.9, 0.49, 0.6),
                    (0.4, 0.45, 0.55),
                ]
            ],
        ),
        [erlangs((0.7, 2, a), (0.3, 3, b)) for a, b in [(4.8, 8.25), (1.92, 3.3), (1.2, 2.07)]],
    ),
    4: (
        chain(
            FIRST.P,
            [
                erlangs((0.8, 3, 2.84), (0.2, 1, 1.2)),
                erlangs((0.9, 3, 2.8), (0.1, 2, 2.7)),
                erlangs((0.55, 1, 3.0), (0.45, 4, 2.3)),
                erlangs((0.75, 2, 2.82), (0.25, 3, 1.65)),
            ],
        ),
        [erlangs((0.6, 3, a), (0.4, 4, b)) for a, b in [(14, 22.4), (5.6, 8.96), (3.5, 5.6)]],
    ),
    5: (
        chain(
            [[0.7, 0.3], [0.6, 0.4]],
            [
                fq.Exponential(0.7),
                erlangs((0.6, 2, 2.815), (0.4, 4, 1.5)),
                fq.Erlang(2, 1.28),
                fq.Hyperexponential([0.8, 0.2], [0.8, 0.3]),
            ],
        ),
        [
            fq.Hyperexponential([0.2, 0.8], r)
            for r in [(0.966, 8.599), (0.386, 3.44), (0.241, 2.15)]
        ],
    ),
    6: (
        chain(
            [[0.05, 0.95], [0.45, 0.55]], [fq.Exponential(r) for r in (1.664, 1.872, 0.5193, 1.56)]
        ),
        [fq.Erlang(3, rate) for rate in (15, 6, 3.75)],
    ),
    7: (
        chain([[0.05, 0.95], [0.85, 0.15]], [fq.Erlang(3, r) for r in (2.25, 0.99, 2.7, 2.145)]),
        [fq.Erlang(3, rate) for rate in (7.5, 3, 1.875)],
    ),
}


def figures(arrivals, service):
    """The name, the series and the exact value of each figure in a table."""
    series, q = fq.LightTraffic(arrivals, service), fq.Queue(arrivals, service)
    out = q.departures
    yield "E[D1 D2]", series.departure_product(1), out.autocovariance(1) + out.rate**-2
    for k in (2, 3):
        yield f"E[D^{k}]", series.departure_moment(k), out.interval.moment(k)
    for k in (1, 2, 3):
        yield f"E[W^{k}]", series.waiting_moment(k), q.waiting.moment(k)


def pade(series, degree):
    with warnings.catch_warnings(action="ignore", category=fq.FastqWarning):
        approximant = series.pade(degree, degree)
    return f"{approximant(1.0):14.7g}{'*' if approximant.poles.size else ' '}"


if __name__ == "__main__":
    for number, (arrivals, services) in EXAMPLES.items():
        print(f"\nTable {number}")
        print(f"{'[10/10]':>30}{'estimate':>15}{'its error':>11}{'exact':>14}")
        for load, service in zip((0.2, 0.5, 0.8), services, strict=True):
            for name, s, exact in figures(arrivals, service):
                estimate = f"{s(1.0):14.7g}{s.error(1.0):11.0e}"
                print(f"{load:<6}{name:10}{pade(s, 10)}{estimate}{exact:14.7g}")

    degrees = 2, 4, 6, 8, 10
    print(
        f"\nTable 8\n{'':16}" + "".join(f"{f'[{n}/{n}]':>14} " for n in degrees) + f"{'exact':>14}"
    )
    for load, service in zip((0.2, 0.5, 0.8), EXAMPLES[1][1], strict=True):
        for name, s, exact in figures(FIRST, service):
            print(f"{load:<6}{name:10}" + "".join(pade(s, n) for n in degrees) + f"{exact:14.7g}")
