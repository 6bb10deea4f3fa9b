"""A sweep of MMPP(2)/E2/1 against the plain batch call."""

import numpy as np
from numpy.testing import assert_allclose

from test_process_costs import PEAK_MEMORY, python

SET_UP = """
import numpy as np, fastq as fq

def length(switch, rate, mean):
    Q = switch[:, None, None] * np.array([[-1.0, 1.0], [1.0, -1.0]])
    arrivals = fq.MMPP(Q, np.stack([rate, 0.3 * rate], axis=-1))
    return {{"length": fq.Queue(arrivals, fq.Erlang(2, 2 / mean)).length.mean()}}

grid = {{
    "switch": np.geomspace(0.01, 1, 100),
    "rate": np.linspace(0.1, 1.4, {rates}),
    "mean": np.linspace(0.1, 1, 100),
}}
"""


def test_cost_of_a_point(compare, record, size):
    scope = {}
    exec(SET_UP.format(rates=size(1000, 10)), scope)
    fq, length, grid = scope["fq"], scope["length"], scope["grid"]
    tenth = [
        part.ravel()
        for part in np.meshgrid(grid["switch"], grid["rate"][::10], grid["mean"], indexing="ij")
    ]
    ours, plain, answer, theirs = compare(lambda: fq.sweep(length, grid), lambda: length(*tenth))
    assert_allclose(answer["length"][:, ::10].ravel(), theirs["length"], rtol=1e-11)
    record(
        "A sweep of ten million points",
        ours / 10 / plain,
        "times the batch call's cost a point",
        "1.3 or less",
    )


def test_memory(benchmark, record, size):
    rates = size(1000, 10)
    _, megabytes = benchmark.pedantic(
        python, (SET_UP.format(rates=rates) + "fq.sweep(length, grid)" + PEAK_MEMORY,)
    )
    record(
        "The same, peak memory of the process beyond the results",
        megabytes - 0.08 * rates,
        "MB",
        "300 or less",
    )
