"""The two sweeps that solve the ladder equation of one model in piecewise polynomials.

A function on a uniform mesh is an array (cells, basis, ...) of Legendre coefficients.
"""

import numpy as np

from ._jit import kernel
from ._types import Table, Tile


@kernel
def sweep_down(
    masses: Table, inverse: Table, ends: Table, source: Table, value: Table, out: Tile
) -> Table:
    """Solve -X' = Q X + b `source` from right to left, by the upwind Galerkin method.

    `masses` (cells, basis) are the Legendre moments of the measure b, `inverse` inverts the system
    of one cell, `ends` holds the basis at a cell's left and right end, and `value` is X at the
    right end of the mesh. Fills `out` (cells, basis * n, n) and returns X at the left end.
    """
    cells, basis = masses.shape
    order = source.shape[0]
    load = np.empty((basis * order, order))
    for c in range(cells - 1, -1, -1):
        for k in range(basis):
            for i in range(order):
                for j in range(order):
                    load[k * order + i, j] = masses[c, k] * source[i, j] + ends[1, k] * value[i, j]
        np.dot(inverse, load, out[c])
        value = np.zeros((order, order))
        for k in range(basis):
            for i in range(order):
                for j in range(order):
                    value[i, j] += ends[0, k] * out[c, k * order + i, j]
    return value


@kernel
def _pairs(y: Tile, K: Tile) -> Table:
    """The sum over cells and phases of K[c, i, (j, l)] y[c, i, k], as (j, (l, k))."""
    cells, order, basis = y.shape
    width = K.shape[2]
    if cells == 0:
        return np.zeros((order, width // order * basis))
    sums = np.dot(K.reshape(cells * order, width).T, y.reshape(cells * order, basis))
    pairs: Table = sums.reshape(order, width // order * basis)
    return pairs


@kernel
def march_up(reversed_kernel: Tile, products: Tile, inverse: Table, first: int, y: Tile) -> None:
    """Solve y = f + y * K from cell `first` on, where y (cells, n, basis) holds f until solved.

    `reversed_kernel` (cells, n, n * terms) is K from its last cell to its first. products[0] and
    products[1], each (terms * basis, basis), take the convolution of two basis functions to the
    cell where it starts and to the next. `inverse` inverts a cell's action on itself.
    """
    cells, order, basis = y.shape
    pairs = np.zeros((order, products.shape[1]))
    for c in range(max(first - 1, 0), cells):
        if c >= first:
            known = np.dot(pairs, products[1]) + y[c]
        # All pairs of an earlier cell and a kernel cell whose convolution starts in cell c.
        used = c if c >= first else c + 1
        pairs = _pairs(y[:used], reversed_kernel[cells - 1 - c : cells - 1 - c + used])
        if c >= first:
            known += np.dot(pairs, products[0])
            np.dot(known.reshape(order * basis), inverse, y[c].reshape(order * basis))
            pairs += _pairs(y[c : c + 1], reversed_kernel[cells - 1 :])
