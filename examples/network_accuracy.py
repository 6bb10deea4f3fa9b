"""Networks with merges, splits and feedback: each method's error against the simulator.

An argument sets the customers in each simulation. Without one, three networks get a short run.
"""

import sys

import numpy as np

import fastq as fq

BURSTY = fq.MMPP([[-0.15, 0.15], [0.15, -0.15]], [1.55, 0.45])
SPIKY = fq.MMPP([[-0.125, 0.125], [0.125, -0.125]], [1.875, 0.125])
REGULAR, RANDOM = fq.Renewal(fq.Erlang(3, 3)), fq.Poisson(1)
D = fq.Deterministic


def E(mean):
    return fq.Erlang(4, 4 / mean)


def M(mean):
    return fq.Exponential(1 / mean)


def H(mean):
    return fq.fit.h2(mean, 4)


def network(arrivals, services, routing, **options):
    return {
        "arrivals": arrivals,
        "services": dict(zip("abcd", services, strict=False)),
        "routing": routing,
    } | options


NETWORKS = {
    "split": network({"a": BURSTY}, [E(0.7), D(1.2), M(1.7)], {"a": {"b": 0.6, "c": 0.4}}),
    "merge": network({"a": BURSTY, "b": REGULAR}, [E(0.6), M(0.7), D(0.38)], {"a": "c", "b": "c"}),
    "merge with outside": network({"a": SPIKY, "b": RANDOM}, [E(0.6), E(0.4)], {"a": "b"}),
    "merge of three": network(
        {"a": BURSTY, "b": SPIKY, "c": REGULAR},
        [D(0.5), E(0.7), H(0.5), E(0.27)],
        dict.fromkeys("abc", "d"),
    ),
    "split and rejoin": network(
        {"a": BURSTY},
        [E(0.5), M(1.0), D(1.2), E(0.75)],
        {"a": {"b": 0.5, "c": 0.5}, "b": "d", "c": "d"},
    ),
    "bypass": network(
        {"a": SPIKY}, [M(0.5), E(1.0), D(0.7)], {"a": {"b": 0.6, "c": 0.4}, "b": "c"}
    ),
    "light feedback": network({"a": BURSTY}, [E(0.6), M(0.6)], {"a": "b", "b": {"a": 0.1}}),
    "heavy feedback": network({"a": BURSTY}, [E(0.35), D(0.3)], {"a": "b", "b": {"a": 0.5}}),
    "immediate feedback": network({"a": SPIKY}, [E(0.45), M(0.6)], {"a": {"a": 0.3, "b": 0.7}}),
    "long loop": network(
        {"a": RANDOM}, [D(0.5), H(0.5), E(0.55)], {"a": "b", "b": "c", "c": {"a": 0.25}}
    ),
    "losses and a split": network(
        {"a": SPIKY},
        [E(0.9), D(1.5), M(1.6)],
        {"a": {"b": 0.5, "c": 0.5}},
        capacities={"a": 8, "b": 4},
    ),
    "losses in a loop": network(
        {"a": BURSTY}, [M(0.7), E(0.7)], {"a": "b", "b": {"a": 0.2}}, capacities={"a": 6}
    ),
}


def sojourns(net):
    return np.array([node.sojourn.mean() for node in net.values()])


if __name__ == "__main__":
    customers = int(sys.argv[1]) if sys.argv[1:] else 200_000
    print("| Network | Each node | End to end | QNA | MMPP(2) | MECO |")
    print("|---|---|---|---|---|---|")
    everything = []
    for name, parts in list(NETWORKS.items())[: None if sys.argv[1:] else 3]:
        net = fq.Network(**parts)
        sim = fq.simulate(net, customers=customers, seed=1)
        errors = sojourns(net) / sojourns(sim) - 1
        everything += [
            abs(e) for e, exact in zip(errors, net.exact.values(), strict=True) if not exact
        ]
        cells = [
            ", ".join(f"{e:+.1%}" for e in errors),
            f"{net.mean_delay / sim.mean_delay - 1:+.1%}",
        ]
        for method in ("qna", "mmpp2", "meco"):
            if method == "qna" and "capacities" in parts:
                cells.append("none")
                continue
            others = sojourns(fq.Network(**parts, method=method)) / sojourns(sim) - 1
            cells.append(f"{max(others, key=abs):+.0%}")
        print(f"| {name} | {' | '.join(cells)} |")
    print(f"\nMedian error of the approximate nodes: {np.median(everything):.1%}")
