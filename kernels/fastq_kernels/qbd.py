"""The MAP/MAP/1 queue as a quasi-birth-death process.

Phases are pairs (arrival phase, service phase). The blocks are up = kron(D1, I),
local = kron_sum(D0, S0) and down = kron(I, S1). The service phase rests while the queue is empty.
"""

import numpy as np

from ._jit import kernel
from ._types import Codes, Stack, Tile
from .elimination import occupation, stationary
from .status import NOT_CONVERGED, NOT_UNIQUE, OK
from .tiles import (
    add_to,
    copy,
    identity,
    kron,
    kron_sum,
    mul,
    norm,
    peak,
    rebuild_diagonal,
    row_sums,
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
def level_time(up: Tile, local: Tile, down: Tile, markov: bool) -> tuple[Tile, Codes]:
    """Y, the time at a level before the first step below it, and a status.

    G = Y down and R = up Y. Cyclic reduction halves the number of levels at each step and
    converges quadratically. Diagonals come from row sums, so load near 1 loses no digits.
    """
    lanes = up.shape[2]
    exits = row_sums(down)
    first, local = copy(local), copy(local)
    status = np.empty(lanes, np.int64)
    for _ in range(_MAX_HALVINGS):
        leave = row_sums(up)
        add_to(leave, 1.0, row_sums(down))
        time = occupation(local, leave, markov)
        rise, fall = mul(time, up), mul(time, down)
        returns = mul(up, fall)
        add_to(first, 1.0, returns)
        size = norm(rise)
        for w in range(lanes):
            status[w] = OK if size[w] < 1e-17 else NOT_CONVERGED
        if peak(size) < 1e-17:
            break
        add_to(local, 1.0, returns)
        add_to(local, 1.0, mul(down, rise))
        up, down = mul(up, rise), mul(down, fall)
    return occupation(first, exits, markov), status


@kernel
def solve_qbd(D0: Tile, D1: Tile, S0: Tile, S1: Tile, markov: bool) -> tuple[Tile, Tile, Codes]:
    """Y of `level_time`, the law of the phase in an empty queue, and a status."""
    up, local, down = qbd_blocks(D0, D1, S0, S1)
    Y, status = level_time(up, local, down, markov)
    R = mul(up, Y)
    idle = mul(R, down)
    add_to(idle, 1.0, kron(D0, identity(S0.shape[0], D0.shape[2])))
    rebuild_diagonal(idle)
    empty, classes = stationary(idle, markov)
    for w in range(status.size):
        if classes[w] != 1 and status[w] == OK:
            status[w] = NOT_UNIQUE
    return Y, empty, status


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
