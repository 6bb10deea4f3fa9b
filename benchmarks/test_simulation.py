"""The simulator on M/M/1 at load 0.8."""

import ciw
import numpy as np
import pytest

import fastq as fq


def test_customers_a_second(compare, record, size):
    customers, theirs = size(4_000_000, 100_000), size(20_000, 5000)

    def peer():
        ciw.seed(0)
        network = ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(0.8)],
            service_distributions=[ciw.dists.Exponential(1.0)],
            number_of_servers=[1],
        )
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_customers(theirs)
        return np.mean([record.waiting_time for record in simulation.get_all_records()])

    ours, slow, answer, other = compare(
        lambda: fq.simulate(
            fq.Poisson(0.8), fq.Exponential(1), customers=customers, seed=0
        ).waiting.mean(),
        peer,
    )
    assert answer == pytest.approx(4, rel=0.1) and other == pytest.approx(4, rel=0.5)
    record("Simulation of M/M/1", customers / ours / 1e6, "million customers a second")
    record("Simulation of M/M/1", slow / theirs * customers / ours, "times Ciw", "200 or more")
