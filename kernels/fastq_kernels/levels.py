"""Recursions over the levels of a chain of M/G/1 type.

A sequence of row vectors, one for each level, is a tile of shape (levels, n, lanes).
A sequence of blocks is a *band*: the blocks side by side, of shape (rows, count * n, lanes).
"""

import numpy as np

from ._jit import kernel
from ._machine import as_rows, flat
from ._types import Stack, Tile
from .tiles import accumulate, add_block, add_to, block, copy, identity, mul, norm, peak, zeros

# Blocks of one step, as in Yeh and Chang's (5): B0, the band B1 B2 ..., the sum of that band to
# infinity, C0, the band A0 A1 ..., and its sum to infinity.
Step = tuple[Tile, Tile, Tile, Tile, Tile, Tile]
# A measure: level 0, levels 1 and up as far as they are kept, and the sum of all levels from 1.
Measure = tuple[Tile, Tile, Tile]

_ROWS_AT_ONCE = 128


@kernel
def as_band(blocks: Stack) -> Tile:
    """Lay a stack (count, rows, n, lanes) side by side."""
    count, rows, order, lanes = blocks.shape
    band = zeros(rows, count * order, lanes)
    for k in range(count):
        add_block(band, 0, k * order, 1.0, blocks[k])
    return band


@kernel
def spread(out: Tile, level: int, rows: Tile, band: Tile) -> None:
    """out[level + i + k] += rows[i] block[k], as far as `out` reaches."""
    stride = out.shape[1] * out.shape[2]
    entries = flat(out)
    if band.size == 0:
        return
    for first in range(0, min(rows.shape[0], out.shape[0] - level), _ROWS_AT_ONCE):
        products = mul(rows[first : first + _ROWS_AT_ONCE], band)
        for i in range(products.shape[0]):
            source = as_rows(products)[i]
            target = entries[(level + first + i) * stride :]
            for n in range(min(source.size, target.size)):
                target[n] += source[n]


@kernel
def renew(forcing: Tile, band: Tile, inverse: Tile) -> Tile:
    """Solve y[n] = (forcing[n] + sum over k >= 1 of y[n - k] block[k - 1]) inverse.

    This is Ramaswami's recursion, and equally the one for moments.
    """
    y = copy(forcing)
    for n in range(y.shape[0]):
        row = mul(y[n : n + 1], inverse)
        for j in range(y.shape[1]):
            for w in range(y.shape[2]):
                y[n, j, w] = row[0, j, w]
        spread(y, n + 1, row, band)
    return y


@kernel
def advance(measure: Measure, step: Step, keep: int, top: int) -> Measure:
    """The measure after one step, up to level `keep`. Jumps past level `top` end in it."""
    empty, levels, busy = measure
    B0, B, B_sum, C0, A, A_sum = step
    order, lanes = A.shape[0], A.shape[2]
    out = zeros(keep + 1 + ((A.shape[1] + B.shape[1]) // order if keep == top else 0), order, lanes)
    spread(out, 0, levels, A)
    spread(out, 1, empty, B)
    new_empty = mul(empty, B0)
    add_to(new_empty, 1.0, mul(levels[:1], C0))
    new_busy = mul(busy, A_sum)
    if top > 0:
        add_to(new_busy, 1.0, mul(empty, B_sum))
        add_to(new_busy, -1.0, out[:1])
    for level in range(keep + 1, out.shape[0]):
        add_to(out[keep : keep + 1] if top > 0 else new_empty, 1.0, out[level : level + 1])
    return new_empty, out[1 : keep + 1], new_busy


@kernel
def covariances(
    measure: Measure, step: Step, means: Measure, count: int, horizon: int, top: int
) -> tuple[Tile, Measure]:
    """The next `count` covariances of interdeparture times, and the measure to go on from.

    For c[n] the measure is E[first interval - its mean; level and phase at departure n]. Its total
    is zero, so the difference of squares in Yeh and Chang's (28) never forms. `means` holds the
    mean next interval, less any one constant, as columns: from level 0, the excess from level 1,
    and from any level above 0. Levels that cannot reach 0 within `horizon` steps are dropped.
    """
    out = zeros(count, 1, measure[0].shape[2])
    for n in range(count):
        empty, levels, busy = measure
        add_to(out[n : n + 1], 1.0, mul(empty, means[0]))
        add_to(out[n : n + 1], 1.0, mul(levels[:1], means[1]))
        add_to(out[n : n + 1], 1.0, mul(busy, means[2]))
        measure = advance(measure, step, min(levels.shape[0], max(1, horizon - n)), top)
    return out, measure


@kernel
def arrival_blocks(
    P0: Tile, jumps: Stack, PQ: Tile, weights: Tile, count: int, floor: float
) -> Stack:
    """The blocks A[k] = P(k arrivals in a service, next phase), by uniformization.

    P0 and PQ are I + D0 / theta and I + Q / theta, and `jumps` stacks D1 / theta, D2 / theta, ...
    With more than one of those, Q must be the sum of all the D, so that G = I. Each row of
    `weights` (sets, terms, lanes) is a law of the Poisson events in a service. For each, the result
    (sets, count + 2, n, n, lanes) holds A[0] to A[count - 1], then T[count], and last the sum of
    T[k] over k > count, where T[k] = sum over j >= k of A[j] G^(j - k).
    Terms below `floor` are left out.
    """
    sets, terms, lanes = weights.shape
    order = P0.shape[0]
    out = np.zeros((sets, count + 2, order, order, lanes))
    ahead = np.zeros(terms + 1)
    for n in range(terms - 1, -1, -1):
        ahead[n] = ahead[n + 1] + peak(norm(block(weights, 0, n, 1, 1)))
    sizes = jumps.shape[0]
    P, brought = copy(P0), zeros(order, order, lanes)
    for size in range(sizes):
        add_to(P, 1.0, jumps[size])
        add_to(brought, size + 1.0, jumps[size])
    # `paths` stacks the counts low, low + 1, ... that are alive after n events. Paths with `count`
    # arrivals go on under Q in `passed`; under D in `beyond`, whose later arrivals feed `later`.
    paths = identity(order, lanes)
    low, reached = 0, False
    passed = zeros(order, order, lanes)
    beyond, later = copy(passed), copy(passed)
    for n in range(terms):
        alive = paths.shape[0] // order
        for s in range(sets):
            tall = out[s].reshape((count + 2) * order, order, lanes)
            accumulate(tall[low * order :], weights[s, n], paths)
            if reached:
                accumulate(out[s, count], weights[s, n], passed)
                accumulate(out[s, count + 1], weights[s, n], later)
        if ahead[n + 1] < floor:
            break
        if reached:
            later = mul(later, PQ)
            add_to(later, 1.0, mul(beyond, brought))
            passed, beyond = mul(passed, PQ), mul(beyond, P)
        if alive == 0:
            continue
        moved = zeros((alive + sizes) * order, order, lanes)
        add_to(moved, 1.0, mul(paths, P0))
        for size in range(sizes):
            add_to(moved[(size + 1) * order :], 1.0, mul(paths, jumps[size]))
        alive += sizes
        while alive > 1:
            top = moved[(alive - 1) * order : alive * order]
            if low + alive > count:
                add_to(passed, 1.0, top)
                add_to(beyond, 1.0, top)
                add_to(later, low + alive - 1.0 - count, top)
                reached = True
            elif peak(norm(top)) * ahead[n + 1] >= floor:
                break
            alive -= 1
        paths = moved[: alive * order]
        if peak(norm(paths[:order])) < floor and (alive > 1 or reached):
            paths = paths[order:]
            low += 1
    return out


@kernel
def tail_blocks(blocks: Stack, G: Tile) -> Stack:
    """T[k] = A[k] + T[k + 1] G, from a stack of A[k] whose last entry is already T."""
    count, order, _, lanes = blocks.shape
    T = copy(blocks.reshape(count * order, order, lanes)).reshape(count, order, order, lanes)
    for k in range(count - 2, -1, -1):
        add_to(T[k], 1.0, mul(T[k + 1], G))
    return T
