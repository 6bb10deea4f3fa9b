"""Running a function over a grid, chunk by chunk."""

import math
import os
from collections.abc import Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import closing
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import whole
from .._errors import FastqError, InvalidModelError, report, warn
from .checkpoint import Checkpoint
from .evaluation import Function, Outcome, evaluate, find_sizes, make_room
from .grid import Chunk, Plan, read_grid
from .progress import Progress
from .result import SweepResult

_MAX_NOTES = 5


class _Collector:
    """The arrays of the whole grid, made when the first chunk shows their shapes."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self.status = plan, np.zeros(plan.shape, np.int8)
        self.values: dict[str, NDArray[Any]] = {}
        self.notes: list[str] = []
        self.error: FastqError | None = None

    def add(self, chunk: Chunk, outcome: Outcome) -> None:
        make_room(self.values, self._plan.shape, outcome.values)
        for name, part in outcome.values.items():
            self._plan.store(self.values[name], chunk, part)
        if outcome.status.any():
            self._plan.store(self.status, chunk, outcome.status)
        self.notes = list(dict.fromkeys(self.notes + outcome.notes))[:_MAX_NOTES]
        self.error = self.error or outcome.error


def _outcomes(function: Function, plan: Plan, numbers: Iterator[int], executor: Any) -> Any:
    """Yield each chunk's number and outcome, with only a few chunks under way at a time."""

    def task(number: int) -> tuple[Any, ...]:
        chunk = plan.chunk(number)
        return function, plan.arguments(chunk), plan.plain, chunk.stop - chunk.start

    if executor is None:
        yield from ((number, evaluate(*task(number))) for number in numbers)
        return
    workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
    if hasattr(executor, "get_executor"):  # a Dask client
        workers = max(workers, sum(executor.nthreads().values()))
        executor = executor.get_executor(pure=False)
    running: dict[Future[Outcome], int] = {}
    try:
        while True:
            for number in islice(numbers, 2 * workers - len(running)):
                running[executor.submit(evaluate, *task(number))] = number
            if not running:
                return
            for future in wait(running, 0.25, FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def sweep(
    function: Function,
    grid: Mapping[str, Any],
    *,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    chunk: int | None = None,
) -> SweepResult:
    """Evaluate `function` at every combination of the values in `grid`.

    It gets a keyword for each axis, with a 1-D array of up to `chunk` points, and returns a dict of
    arrays with a row for each point. An axis that it cannot take as an array, such as a number of
    stages, comes as one plain value. A point with no answer gives NaN and a `status`.

    `executor` is a concurrent.futures executor or a Dask client. `checkpoint` is a folder in which
    finished chunks are kept, so that the same call resumes.
    """
    if not callable(function):
        raise InvalidModelError("function must be callable, and comes before the grid")
    if executor is not None and not hasattr(executor, "submit"):
        raise InvalidModelError("executor must be a concurrent.futures executor or a Dask client")
    axes, plain = read_grid(grid)
    size = None if chunk is None else whole(chunk, "chunk", 1)
    folder = None if checkpoint is None else Checkpoint(checkpoint, axes)
    plan = (
        folder.earlier
        if folder and folder.earlier
        else Plan(axes, find_sizes(function, axes, plain), size)
    )
    if folder:
        folder.begin(plan)
    collected, bar = _Collector(plan), Progress(math.prod(plan.shape), progress)

    def unfinished() -> Iterator[int]:
        for number in range(len(plan)):
            own = plan.chunk(number)
            stored = folder.load(number, own.stop - own.start) if folder else None
            if stored is None:
                yield number
            else:
                collected.add(own, stored)
                bar.add(len(stored.status), computed=False)

    with closing(bar), closing(_outcomes(function, plan, unfinished(), executor)) as outcomes:
        for number, outcome in outcomes:
            collected.add(plan.chunk(number), outcome)
            if folder and outcome.values:  # with none, the fault may be the function's
                folder.save(number, outcome)
            bar.add(len(outcome.status))
    if not collected.values and collected.error:
        raise collected.error
    report(collected.status, f" (as in: {collected.error})" if collected.error else "")
    if collected.notes:
        warn("in the sweep: " + " | ".join(collected.notes))
    return SweepResult(axes, collected.values, collected.status)
