"""The law of the workload and of the wait in one MAP/G/1/K queue, for any service law.

With n in the system, the work is the rest of one service and then n - 1 whole ones. The row
X[n](x) of the time spent with n present, in each phase and with more than x of the service left,
obeys -X[n]' = X[n] D0 + X[n - 1] D1 + P(S > x) starts[n]. Whole services join by Horner's rule.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Array, check_entries
from .._distributions.base import Distribution
from .._distributions.quadrature import GAUSS_NODES, GAUSS_WEIGHTS, cell_moments
from .._errors import ModelTooLargeError
from .._processes.markovian import RAP
from .mesh import (
    BASIS,
    END,
    KERNEL_BASIS,
    MAX_OCTAVES,
    MeshTails,
    Sweep,
    Table,
    from_the_right,
    merged,
    operators,
)

_MAX_LEVELS = 20_000


def _convolution(masses: Array, atom: float) -> Array:
    """The matrix that takes the coefficients of f, from the right, to those of f * B."""
    cells = len(masses)
    own, next_ = (masses @ part.reshape(KERNEL_BASIS, -1) for part in operators().products)
    own[1:] += next_[:-1]
    blocks = np.concatenate([own, 0 * own]).reshape(-1, BASIS, BASIS)
    blocks[0] += atom * np.eye(BASIS)
    lags = np.arange(cells) - np.arange(cells)[:, None]
    return np.asarray(blocks[lags].transpose(0, 2, 1, 3).reshape(cells * BASIS, -1))


class FiniteTails(MeshTails):
    """The tails of one queue with a finite buffer."""

    def __init__(
        self, arrivals: RAP, service: Distribution, pmf: Array, starts: Array, x: Array, rate: float
    ) -> None:
        low, high = service._support()
        self._constant, self._capacity = bool(low == high), len(pmf) - 1
        used = np.flatnonzero(np.abs(pmf[1:]) > 1e-6 * END)
        self._first, self._last = int(used[0]) if self._constant else 0, int(used[-1]) + 1
        if self._last - self._first > _MAX_LEVELS:
            raise ModelTooLargeError(
                f"the laws of times need {self._last - self._first:,} queue lengths, and the limit "
                f"is {_MAX_LEVELS:,}. Moments have no such limit."
            )
        theta, atoms = float(np.abs(arrivals._D0).max()), np.array([pmf[0], x[0].sum()])
        super().__init__(service, theta, atoms, 4096 if self._constant else 512)
        self._D0, self._D1, self._starts, self._rate = arrivals._D0, arrivals._D1, starts, rate

    def _residuals(self, edges: Array) -> tuple[Array, Array, Array]:
        """Moments of S; coefficients of P(S > x); and of P(n + 1 present, more than x left).

        The last are (levels, cells, 2, basis), at a random time and as an admitted customer finds.
        """
        widths = np.diff(edges)
        check_entries((self._last - self._first, widths.size, 2 * BASIS), "the table of the tails")
        nodes, weights = self._service._quadrature(edges, 1)
        masses, beyond = cell_moments(nodes, weights, edges, KERNEL_BASIS), nodes > edges[-1]
        survival = from_the_right(masses, weights[beyond].sum())[:, :BASIS]
        sweep = Sweep(self._D0.T, widths, BASIS)
        columns = np.stack([np.full(len(self._D1), self._rate), self._D1.sum(axis=1)], axis=1)
        out = np.zeros((self._last - self._first, widths.size, 2, BASIS))
        X = np.zeros((widths.size, BASIS, len(self._D1)))
        for n in range(self._first, self._last):
            start = self._starts[n] if n < len(self._starts) else 0 * self._starts[0]
            inflow = (X @ self._D1 + survival[..., None] * start) * widths[:, None, None]
            if n + 1 < self._capacity:
                X = sweep.solve(inflow[..., None])[..., 0]
                out[n - self._first] = np.swapaxes(X @ columns, 1, 2)
            else:  # a full queue stays so until the service ends, and admits no one
                moments = np.pad(inflow.sum(axis=-1), ((0, 0), (0, KERNEL_BASIS - BASIS)))
                rest = weights[beyond] @ (nodes[beyond] - edges[-1])
                out[-1, :, 0] = self._rate * from_the_right(moments, rest)[:, :BASIS]
        return masses, survival, out

    def _build(self, cells: int, reach: float) -> Table:
        first, octaves, _ = self._range
        edges = self._edges(cells, octaves)
        if self._constant:
            edges = np.linspace(0.0, float(self._service._moment(1)), cells + 1)
        masses, survival, residuals = self._residuals(edges)
        shares = residuals[:, 0] @ operators().ends[0, :BASIS]
        higher = np.vstack([np.cumsum(shares[:0:-1], axis=0)[::-1], np.zeros(2)])
        if self._constant:
            return self._end_to_end(edges, residuals, higher, shares.sum(axis=0))

        forcing = residuals + higher[:, None, :, None] * survival[:, None, :]
        atom = float(self._service._evaluate("cdf", np.zeros(1))[0])
        half, parts = cells // 2, []
        B, y = masses[:cells], forcing[:, :cells].copy()
        for octave in range(MAX_OCTAVES):
            start = half if octave else 0
            if octave:
                new, inside = (
                    slice(cells + (octave - 1) * half, cells + octave * half),
                    octave <= octaves,
                )
                B = np.concatenate([2.0 * merged(B), masses[new] if inside else 0 * B[half:]])
                coarse = np.swapaxes(merged(np.swapaxes(y, 0, 1)), 0, 1)
                y = np.concatenate([coarse, forcing[:, new] if inside else 0 * coarse], axis=1)
            onward = _convolution(B, atom)[:, start * BASIS :].copy()
            for n in range(len(y) - 2, -1, -1):
                moved = np.swapaxes(y[n + 1], 0, 1).reshape(2, -1) @ onward
                y[n, start:] += np.swapaxes(moved.reshape(2, -1, BASIS), 0, 1)
            parts.append(y[0, start:].copy())
            ended = bool(np.abs(parts[-1][-1]).max() < END)
            if ended or first * 2.0**octave > reach:
                break
        return Table(self._edges(cells, len(parts) - 1), np.concatenate(parts), ended)

    def _end_to_end(self, edges: Array, residuals: Array, higher: Array, total: Array) -> Table:
        """With constant service each level covers a stretch of its own."""
        residuals[..., 0] += higher[:, None, :]
        coefficients = residuals.reshape(-1, 2, BASIS)
        starts = np.add.outer(np.arange(self._first, self._last) * edges[-1], edges[:-1]).ravel()
        if self._first:
            below = total[:, None] * np.eye(1, BASIS)
            starts, coefficients = (
                np.append(0.0, starts),
                np.concatenate([below[None], coefficients]),
            )
        return Table(np.append(starts, self._last * edges[-1]), coefficients, True)

    def transform(self, waiting: bool, s: NDArray[Any]) -> NDArray[Any]:
        """1 - s times the integral of exp(-sx) P(X > x), on panels that hold few periods."""
        edges = self._table(64, np.inf).edges

        def at(point: complex) -> Any:
            reach = min(edges[-1], 45.0 / point.real if point.real else np.inf)
            panels = reach * abs(point) / 10.0
            check_entries((int(panels), 1000), "the quadrature of this transform")
            cuts = np.union1d(edges[edges < reach], np.linspace(0.0, reach, int(panels) + 2))
            x = cuts[:-1, None] + np.diff(cuts)[:, None] * GAUSS_NODES
            tails = self._table(64, np.inf).read(x, waiting, False) * np.exp(-point * x)
            return 1.0 - point * (np.diff(cuts) @ tails @ GAUSS_WEIGHTS)

        return np.array([at(point) for point in s])
