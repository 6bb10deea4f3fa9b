"""Running a kernel over a batch: broadcasting, tiles and threads."""

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
from numpy.typing import NDArray

from fastq_kernels import arrivals, batches, two_phase
from fastq_kernels.tiles import TILE_ENTRIES, VECTOR_ORDER

from ._arrays import Array, Index, Shape, check_entries
from ._errors import interruptible

# An array and the number of its trailing axes that belong to one model. A list of arrays stands for
# their concatenation along one such axis, which is never made for the whole batch.
Operand = tuple[Array | list[Array], int]

_WORK_ENTRIES = 2**21  # in all the working arrays of a tile

# These kernels have a form that loops over tiles itself, in runs of a few milliseconds.
_BY_ROWS: dict[Any, Any] = {
    arrivals.prepare_modulated: batches.prepare_modulated_rows,
    two_phase.solve_two_phases: batches.solve_two_phases_rows,
}
_RUN_TILES, _ROW_LANES, _FEW_ENTRIES = 3, 256, 8


def threads() -> int:
    """How many threads a batch may use."""
    cores: int = numba.config.NUMBA_NUM_THREADS
    asked = os.environ.get("NUMBA_NUM_THREADS", "")
    return max(1, int(asked)) if asked.isdigit() else cores


def _lanes(values: Array, core: int, shape: Shape) -> Callable[[Any, int], Array]:
    """A function from positions in the flattened batch to the tile of `values` for them."""
    split = values.ndim - core
    own, inner = values.shape[:split], values.shape[split:]
    flat = values.reshape(math.prod(own), math.prod(inner))

    def gather(models: Any, width: int) -> Array:
        if len(flat) == 1:
            return flat.T.repeat(width, axis=1).reshape(*inner, width)
        if own != shape:
            if isinstance(models, slice):
                models = np.arange(models.start, models.stop)
            axes = np.unravel_index(models, shape)[len(shape) - len(own) :]
            models = np.ravel_multi_index(axes, own, mode="clip")
        return np.array(flat[models].T, order="C").reshape(*inner, width)

    return gather


def _source(operand: Operand, shape: Shape) -> Callable[[Any, int], Array]:
    values, core = operand
    if not isinstance(values, list):
        return _lanes(values, core, shape)
    pieces = [_lanes(piece, 1, shape) for piece in values]
    return lambda models, width: np.concatenate([piece(models, width) for piece in pieces])


def _entries(operand: Operand) -> int:
    values, core = operand
    if isinstance(values, list):
        return sum(piece.shape[-1] for piece in values)
    return math.prod(values.shape[values.ndim - core :])


def _in_threads(task: Callable[[int], None], items: Sequence[int]) -> None:
    """Call `task` on each item. The caller's thread takes part, so Ctrl-C stops all of them."""
    pending = iter(items)
    stop = False

    def work() -> None:
        nonlocal stop
        try:
            with np.errstate(all="ignore"):
                for item in pending:
                    if stop:
                        return
                    task(item)
        except BaseException:
            stop = True
            raise

    helpers = min(threads(), len(items)) - 1
    if helpers < 1:
        return work()
    with ThreadPoolExecutor(helpers) as pool:
        futures = [pool.submit(work) for _ in range(helpers)]
        work()
        for future in futures:
            future.result()


@interruptible
def run(
    function: Callable[..., Any],
    shape: Shape,
    operands: Sequence[Operand],
    *constants: Any,
    order: int,
    memory: int = 0,
    where: NDArray[np.bool_] | None = None,
) -> list[Any]:
    """Apply a function of tiles to every model of a batch, and return its results batch first.

    The function gets a tile of each operand and then `constants`. `order` is that of its matrices
    and `memory` the doubles it needs for each model; together they set the width of a tile.
    Models outside `where` are not computed: they give NaN, or 0 in integer results.
    """
    if not shape:
        lanes = [
            np.concatenate(values)[:, None]
            if isinstance(values, list)
            else (values if values.flags.carray else values.copy())[..., None]
            for values, _ in operands
        ]
        made = function(*lanes, *constants)
        return [part[..., 0] for part in (made if type(made) is tuple else (made,))]

    size = math.prod(shape)
    memory += sum(map(_entries, operands))
    width = 1 if order > VECTOR_ORDER else min(TILE_ENTRIES // order**2, _WORK_ENTRIES // memory)
    width = width - width % 8 or 1
    sources = [_source(operand, shape) for operand in operands]
    chosen = None if where is None or where.all() else np.flatnonzero(np.broadcast_to(where, shape))
    total = size if chosen is None else len(chosen)

    def compute(models: Any, count: int) -> tuple[Any, ...]:
        made = function(*[source(models, count) for source in sources], *constants)
        return made if type(made) is tuple else (made,)

    def locate(start: int) -> tuple[Any, int]:
        stop = min(start + width, total)
        return slice(start, stop) if chosen is None else chosen[start:stop], stop - start

    def store(models: Any, parts: tuple[Any, ...]) -> None:
        for out, part in zip(outs, parts, strict=True):
            out[models] = part.reshape(out.shape[1], part.shape[-1]).T

    def task(start: int) -> None:
        models, count = locate(start)
        store(models, compute(models, count))

    # The first tile shows the shapes of the results. With no model to solve, a lane of NaN does.
    with np.errstate(all="ignore"):
        if total:
            first = compute(*locate(0))
        else:
            blank = [np.full(_blank_shape(operand), np.nan) for operand in operands]
            made = function(*blank, *constants)
            first = made if type(made) is tuple else (made,)
    outs = []
    for part in first:
        check_entries((size, *part.shape[:-1]), "a result for this batch")
        outs.append(np.empty((size, math.prod(part.shape[:-1])), part.dtype))
        if chosen is not None:
            outs[-1].fill(0 if part.dtype.kind == "i" else np.nan)
    if total:
        store(locate(0)[0], first)
    tables = _tables(operands, shape) if function in _BY_ROWS and total > 2 * width else None
    if tables is None or chosen is not None:
        _in_threads(task, range(width, total, width))
    else:
        run_length = width * max(1, min(_RUN_TILES, total // (4 * width)))

        def rows(start: int) -> None:
            stop = min(start + run_length, total)
            _BY_ROWS[function](start, stop, min(width, _ROW_LANES), *tables, *outs, *constants)

        _in_threads(rows, range(width, total, run_length))
    return [out.reshape(shape + part.shape[:-1]) for out, part in zip(outs, first, strict=True)]


def _tables(operands: Sequence[Operand], shape: Shape) -> list[Array] | None:
    """The operands with a row for each model or one for all, if that takes little copying."""
    tables = []
    for values, core in operands:
        if isinstance(values, list):
            if _entries((values, core)) > _FEW_ENTRIES:
                return None
            own = np.broadcast_shapes(*(piece.shape[:-1] for piece in values))
            values = np.concatenate(
                [np.broadcast_to(p, own + p.shape[-1:]) for p in values], axis=-1
            )
        table = values.reshape(-1, _entries((values, core)))
        if len(table) not in (1, math.prod(shape)) or not table.flags.carray:
            return None
        tables.append(table)
    return tables


def _blank_shape(operand: Operand) -> Shape:
    values, core = operand
    if isinstance(values, list):
        return _entries(operand), 1
    return *values.shape[values.ndim - core :], 1


@interruptible
def each(
    function: Callable[[Index, Any], Any], shape: Shape, points: NDArray[Any], dtype: Any = float
) -> NDArray[Any]:
    """Call function(index, that model's points) for each model, where no kernel spans them."""
    shape = np.broadcast_shapes(shape, points.shape[:-1])
    points = np.broadcast_to(points, (*shape, points.shape[-1]))
    out = np.empty(points.shape, dtype)
    with np.errstate(all="ignore"):
        for index in np.ndindex(shape):
            out[index] = function(index, points[index])
    return out
