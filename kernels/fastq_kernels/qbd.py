"""The MAP/MAP/1 queue as a quasi-birth-death process.

Phases are pairs (arrival phase, service phase). The blocks are up = kron(D1, I),
local = kron_sum(D0, S0) and down = kron(I, S1). The service phase rests while the queue is empty.
"""

import numpy as np

from ._jit import kernel
from ._types import Codes, Lanes, Stack, Tile
from .elimination import occupation, stationary
from .status import NOT_CONVERGED, NOT_UNIQUE, OK
from .tiles import (
    add_to,
    copy,
    filled,
    identity,
    kron,
    kron_sum,
    mul,
    norm,
    ones,
    peak,
    rebuild_diagonal,
    row_sums,
    scaled,
    zeros,
)

_MAX_HALVINGS = 80


@kernel
def qbd_blocks(D0: Tile, D1: Tile, S0: Tile, S1: Tile) -> tuple[Tile, Tile, Tile]:
    """The blocks up, local and down."""
    lanes = D0.shape[2]
    up = kron(D1, identity(S0.shape[0], lanes))
    down = kron(identity(D0.shape[0], lanes), S1)
    return up, kron_sum(D0, S0), down


@kernel
def _common_row(fall: Tile) -> tuple[Tile, Lanes]:
    """The row to which powers of `fall` tend, and the relative distance of its rows from it."""
    order, _, lanes = fall.shape
    row, sums = ones(1, order, lanes), row_sums(fall)
    for _ in range(3):
        row = mul(row, fall)
        total = row_sums(row)[0, 0]
        for w in range(lanes):
            total[w] = 1.0 / total[w]
        row = scaled(total, row)
    spread = filled(lanes, 0.0)
    for i in range(order):
        for j in range(order):
            for w in range(lanes):
                like = sums[i, 0, w] * row[0, j, w]
                gap = abs(fall[i, j, w] - like) / (abs(like) + 1e-290)
                spread[w] = spread[w] if gap <= spread[w] else gap
        if lanes == 1 and spread[0] > 1.0:
            return row, filled(1, np.inf)
    return row, spread


@kernel
def level_time(up: Tile, local: Tile, down: Tile, markov: bool) -> tuple[Tile, Codes]:
    """Y, the time at a level before the first step below it, and a status.

    G = Y down and R = up Y. Cyclic reduction halves the number of levels at each step and
    converges quadratically. Diagonals come from row sums, so load near 1 loses no digits. It ends
    when going up is negligible, or when the phase on coming down is forgotten, so that whatever
    goes up is known to return in the common row. The second does the work of a shift near load 1.
    """
    lanes = up.shape[2]
    exits = row_sums(down)
    first, local = copy(local), copy(local)
    status = np.empty(lanes, np.int64)
    for step in range(_MAX_HALVINGS):
        rising = row_sums(up)
        leave = row_sums(down)
        add_to(leave, 1.0, rising)
        time = occupation(local, leave, markov)
        fall, rising = mul(time, down), mul(time, rising)
        returns = mul(up, fall)
        add_to(first, 1.0, returns)
        row, spread = _common_row(fall)
        error = norm(rising if markov else mul(time, up))
        for w in range(lanes):
            error[w] *= min(spread[w] ** 2, error[w]) if spread[w] < 1e-8 else min(error[w], 1.0)
            status[w] = OK if error[w] < 1e-17 else NOT_CONVERGED
        if peak(error) < 1e-17 or step == _MAX_HALVINGS - 1:
            for w in range(lanes):  # a row that is not common could join separate classes
                spread[w] = 1.0 if spread[w] < 1e-8 else 0.0
            add_to(first, 1.0, mul(mul(up, rising), scaled(spread, row)))
            break
        rise = mul(time, up)
        add_to(local, 1.0, returns)
        add_to(local, 1.0, mul(down, rise))
        up, down = mul(up, rise), mul(down, fall)
    return occupation(first, exits, markov), status


@kernel
def _up_times(D1: Tile, A: Tile) -> Tile:
    """up A, without forming up."""
    order, _, lanes = A.shape
    return mul(D1, A.reshape(len(D1), order * order // len(D1), lanes)).reshape(order, order, lanes)


@kernel
def _times_down(A: Tile, S1: Tile) -> Tile:
    """A down, without forming down."""
    order, _, lanes = A.shape
    return mul(A.reshape(order * order // len(S1), len(S1), lanes), S1).reshape(order, order, lanes)


@kernel
def substitute(D0: Tile, D1: Tile, S0: Tile, S1: Tile, G: Tile) -> tuple[Tile, Tile]:
    """Y of `level_time` and Y down, if excursions above a level ended as the stochastic G says."""
    lanes = G.shape[2]
    first = _up_times(D1, G)
    add_to(first, 1.0, kron_sum(D0, S0))
    exits = kron(ones(len(D0), 1, lanes), row_sums(S1))
    Y = occupation(first, exits, True)
    return Y, _times_down(Y, S1)


@kernel
def solve_levels(D0: Tile, D1: Tile, S0: Tile, S1: Tile, markov: bool) -> tuple[Tile, Codes]:
    """`level_time` of the queue."""
    up, local, down = qbd_blocks(D0, D1, S0, S1)
    return level_time(up, local, down, markov)


@kernel
def empty_level(
    D0: Tile, D1: Tile, S1: Tile, Y: Tile, status: Codes, markov: bool
) -> tuple[Tile, Tile]:
    """R and the law of the phase in an empty queue. `status` says where that is not unique."""
    R = _up_times(D1, Y)
    idle = _times_down(R, S1)
    add_to(idle, 1.0, kron(D0, identity(S1.shape[0], D0.shape[2])))
    rebuild_diagonal(idle)
    empty, classes = stationary(idle, markov)
    for w in range(status.size):
        if classes[w] != 1 and status[w] == OK:
            status[w] = NOT_UNIQUE
    return R, empty


@kernel
def service_blocks(
    up: Tile, local: Tile, down: Tile, count: int, markov: bool
) -> tuple[Stack, Stack]:
    """Up to `count` blocks A[k] for k arrivals in a service, and the same weighted by its length.

    A[k] = (N up)^k N down with N = (-local)^-1. The stacks end where the blocks are negligible.
    """
    order, _, lanes = up.shape
    leave = row_sums(up)
    add_to(leave, 1.0, row_sums(down))
    time = occupation(local, leave, markov)
    rise = mul(time, up)
    plain, timed = [mul(time, down)], [zeros(order, order, lanes)]
    add_to(timed[0], 1.0, mul(time, plain[0]))
    while len(plain) < count and peak(norm(plain[-1])) > 1e-21:
        plain.append(mul(rise, plain[-1]))
        timed.append(mul(rise, timed[-1]))
        add_to(timed[-1], 1.0, mul(time, plain[-1]))
    out = np.zeros((2 * len(plain), order, order, lanes))
    for k in range(len(plain)):
        add_to(out[k], 1.0, plain[k])
        add_to(out[len(plain) + k], 1.0, timed[k])
    return out[: len(plain)], out[len(plain) :]
