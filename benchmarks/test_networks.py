"""Lines of queues, against the simulator and against their length."""

import json
import runpy
import time
from pathlib import Path

import numpy as np

import fastq as fq

TESTS = Path(__file__).parent.parent / "tests"
cases = runpy.run_path(str(TESTS / "cases.py"))


def test_against_the_simulator(benchmark, record, size):
    """The simulator's time to a 1% half-width on every node is scaled from one run."""
    lines = json.loads((TESTS / "reference" / "tandems.json").read_text())[: size(24, 1)]
    customers, ratios, times = size(2_000_000, 200_000), [], []
    for line in [lines[0], *lines]:
        # A mixture of one part is slower to sample than the part.
        laws = [cases["service"](spec) for spec in line["services"]]
        laws = [law.parts[0] if len(getattr(law, "parts", ())) == 1 else law for law in laws]

        def solve(line=line, laws=laws):
            net = fq.tandem(cases["process"](line["arrivals"]), laws)
            return net, np.array([node.sojourn.mean() for node in net.values()])

        start = time.perf_counter()
        net, means = solve()
        middle = time.perf_counter()
        found = [
            node.sojourn.mean() for node in fq.simulate(net, customers=customers, seed=0).values()
        ]
        simulating = time.perf_counter() - middle
        np.testing.assert_allclose(means, found, rtol=0.25)
        widest = max(mean.half_width / mean for mean in found)
        times.append(middle - start)
        ratios.append(simulating * (widest / 0.01) ** 2 / times[-1])
    benchmark.pedantic(solve)
    record("The median line of three nodes", 1e3 * np.median(times[1:]), "ms")
    record(
        "The median line of three nodes",
        np.median(ratios[1:]),
        "times the simulator to 1%",
        "10 or more",
    )


def test_length_of_a_line(compare, record, size):
    arrivals = fq.MMPP([[-0.15, 0.15], [0.15, -0.15]], [1.55, 0.45])
    five = [
        fq.Erlang(4, 6),
        fq.Exponential(1.5),
        fq.Deterministic(0.7),
        fq.fit.h2(0.5, 4),
        fq.Erlang(2, 3),
    ]
    long, short, answer, theirs = compare(
        lambda: fq.tandem(arrivals, five * size(10, 1)).mean_delay,
        lambda: fq.tandem(arrivals, five).mean_delay,
    )
    assert answer >= theirs
    record("A line of 50 nodes", long / short, "times the cost of 5", "15 or less")
