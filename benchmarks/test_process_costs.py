"""Costs that only a fresh interpreter shows: start-up and peak memory."""

import os
import subprocess
import sys
import time

FIRST_ANSWER = """
import fastq as fq
source = fq.MMPP([[-0.1, 0.1], [0.1, -0.1]], rates=[1.0, 0.3])
print(fq.Queue(source, fq.Deterministic(1.0)).waiting.mean())
"""

MANY_MODELS = """
import numpy as np, fastq as fq
rng = np.random.default_rng(0)
Q = rng.uniform(0.01, 1, ({count}, 2, 1)) * [[-1, 1], [1, -1]]
lengths = fq.Queue(fq.MMPP(Q, rng.uniform(0.1, 0.9, ({count}, 2))), fq.Erlang(2, 2)).length.mean()
assert np.isfinite(lengths).all()
"""

PEAK_MEMORY = """
print(int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024)
"""


def python(code, **environment):
    """The time that the code takes in a new interpreter, and the number that it prints."""
    start = time.perf_counter()
    printed = subprocess.check_output([sys.executable, "-c", code], env=os.environ | environment)
    return time.perf_counter() - start, float(printed)


def test_first_answer(benchmark, record, size, tmp_path):
    cold, answer = python(FIRST_ANSWER, NUMBA_CACHE_DIR=str(tmp_path))
    benchmark.pedantic(
        python, (FIRST_ANSWER,), {"NUMBA_CACHE_DIR": str(tmp_path)}, rounds=size(5, 1)
    )
    assert abs(answer - 2.181773084423042) < 1e-12
    record("Import and first answer, empty cache", cold, "s", "15 or less")
    record("Import and first answer, warm cache", benchmark.stats.stats.min, "s", "1.5 or less")


def test_first_answer_with_three_states(benchmark, record, size, tmp_path):
    code = FIRST_ANSWER.replace(
        "[[-0.1, 0.1], [0.1, -0.1]], rates=[1.0, 0.3]",
        "[[-0.1, 0.05, 0.05], [0.1, -1.1, 1], [0.1, 1, -1.1]], rates=[1.0, 0.3, 0.3]",
    )  # the same source, with one state split in two
    cache = size({"NUMBA_CACHE_DIR": str(tmp_path)}, {})
    cold, answer = benchmark.pedantic(python, (code,), cache)
    assert abs(answer - 2.181773084423042) < 1e-12
    record("Import and first answer with three states, empty cache", cold, "s")


def test_memory_of_a_batch(benchmark, record, size):
    _, megabytes = benchmark.pedantic(
        python, (MANY_MODELS.format(count=size(10**6, 100)) + PEAK_MEMORY,)
    )
    record(
        "A million MMPP(2)/E2/1 models, peak memory of the process", megabytes, "MB", "500 or less"
    )
