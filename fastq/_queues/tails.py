"""The law of the workload and of the wait in one MAP/G/1 queue, for any service law.

The tail S(x) = P(V > x; phase) solves S(x) = pi Kbar(x) + integral of S(y) K(x - y) dy, with the
ladder kernel K of `fastq_kernels.moments` and Kbar its integral from x on. Nothing in it is
subtracted, so it keeps relative accuracy far into the tail, where inverting a transform does not.

It is solved by Galerkin's method in piecewise polynomials. When the mesh is full, pairs of cells
merge and the march goes on over twice the range, so heavy traffic and power tails cost only the
logarithm of the range. The error is judged against a mesh with half as many cells.
"""

import math
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from fastq_kernels.piecewise import march_up, sweep_down

from .._arrays import Array, lazy
from .._distributions.base import Curve, Distribution
from .._distributions.quadrature import basis, cell_moments, gauss
from .._errors import warn
from .._processes.markovian import RAP

LEAST_TAIL = 1e-20
_BASIS = 8
_KERNEL_BASIS = 2 * _BASIS  # all the moments of K that the Galerkin equations see
_FEWEST_CELLS, _MOST_CELLS = 64, 4096
_MAX_WORK = 4096**2 * 8  # cells squared times states squared
_MAX_OCTAVES = 330
_END = 1e-30  # a tail below this is taken as zero
_TOLERANCE = {False: 1e-6, True: 1e-4}  # between the two meshes, for the tail and the density


class _Operators(NamedTuple):
    ends: Array  # the basis at 0 and at 1
    derivative: Array  # acts on coefficients from the right, as the next two do
    integral: Array  # from the moments of a measure to its mass on the right of t
    halves: Array  # from the left and the right cell to the two merged
    products: Array  # as `march_up` takes them


@cache
def _operators() -> _Operators:
    """For the kernel's basis. Those for the tail's are their leading blocks."""
    n = _KERNEL_BASIS
    t, w = gauss(n + 1)
    tested, norms = w[:, None] * basis(t, n), np.sqrt(2.0 * np.arange(n) + 1.0)
    slopes = 2.0 * legendre.legvander(2 * t - 1, n - 2) @ legendre.legder(np.diag(norms))
    left = np.outer(t, t)  # Gauss nodes on [0, t]
    right = t[:, None] + np.outer(1 - t, t)  # and on [t, 1]

    def product(y: Array, lag: Array, length: Array) -> Array:
        pairs = np.einsum("b,abl,abk->alk", w, basis(lag, n), basis(y, _BASIS))
        return np.asarray((pairs.reshape(len(t), -1).T * length) @ tested[:, :_BASIS])

    own, next_ = product(left, t[:, None] - left, t), product(right, 1 + t[:, None] - right, 1 - t)
    return _Operators(
        basis(np.array([0.0, 1.0]), n),
        slopes.T @ tested,
        tested.T @ (t[:, None] * np.einsum("b,abk->ak", w, basis(left, n))),
        np.array([0.5 * tested.T @ basis(0.5 * (t + half), n) for half in (0, 1)]),
        np.array([own, next_]),
    )


def _from_the_right(moments: Array, rest: Array | float) -> Array:
    """Coefficients of the mass on the right of x, from moments (cells, ..., basis)."""
    out: Array = moments @ _operators().integral
    out[:-1, ..., 0] += np.cumsum(moments[:0:-1, ..., 0], axis=0)[::-1]
    out[..., 0] += rest
    return out


def _merged(cells: Array) -> Array:
    """Half as many cells, of twice the width, with the same moments."""
    n = cells.shape[-1]
    left, right = _operators().halves[:, :n, :n]
    return np.asarray(np.tensordot(cells[0::2], left, 1) + np.tensordot(cells[1::2], right, 1))


def _lattice(marks: Array) -> float:
    """A length of which the marks are all multiples, if there is one, or else the least mark."""
    denominator = 1
    for ratio in (marks[:64] / marks[0]).tolist():
        fraction = Fraction(ratio).limit_denominator(1024)
        denominator = math.lcm(denominator, fraction.denominator)
        if abs(fraction - ratio) > 1e-14 * ratio or denominator > 1024:
            return float(marks[0])
    return float(marks[0]) / denominator


class _Table(NamedTuple):
    edges: Array
    coefficients: Array  # (cells, 2, basis), for the workload and the wait
    ended: bool  # whether the tail past the last edge is negligible

    def read(self, x: Array, waiting: bool, slope: bool) -> Array:
        cell = np.minimum(np.searchsorted(self.edges, x, side="right"), len(self.edges) - 1) - 1
        width = self.edges[cell + 1] - self.edges[cell]
        own = self.coefficients[cell, int(waiting)]
        if slope:
            own = -(own @ _operators().derivative[:_BASIS, :_BASIS]) / width[..., None]
        t = np.minimum((x - self.edges[cell]) / width, 1.0)
        values = (own * basis(t, _BASIS)).sum(axis=-1)
        return np.where(x < self.edges[-1], values, 0.0 if self.ended else np.nan)


class LadderTails:
    """The tails of one queue, worked out as far and as finely as they are asked for."""

    def __init__(self, arrivals: RAP, service: Distribution, Q: Array, g: Array, y0: Array) -> None:
        D1, pi = arrivals._D1, arrivals._pi[0]
        weights = np.stack([np.ones(len(pi)), D1.sum(axis=1) / arrivals._rate])
        self._service, self._atoms = service, (y0 @ weights.T)
        self._kinks = y0 @ D1 @ weights.T
        self._theta = float(np.abs(arrivals._D0).max())
        # Dividing by pi gives rare phases the same relative accuracy as common ones.
        used = pi > 1e-290 if arrivals._markov else np.ones(len(pi), bool)
        scale = (pi if arrivals._markov else np.ones(len(pi)))[used]
        similar = scale[:, None] / scale
        self._D1, self._Q = (A[np.ix_(used, used)] * similar for A in (D1, Q))
        self._limit = np.outer(scale, g[used] / scale)
        self._pi, self._weights = pi[used] / scale, weights[:, used] * scale
        self._tables: dict[int, _Table] = {}

    @lazy
    def _marks(self) -> Array:
        """The atoms and the ends of the service law, other than 0 and infinity."""
        marks = np.append(self._service._atoms()[0], np.array(self._service._support()))
        return np.unique(marks[(marks > 0) & (marks < np.inf)])

    @lazy
    def _range(self) -> tuple[float, int, float]:
        """The first mesh's length, the doublings that cover the service, and the trusted range.

        Mesh points fall on the atoms and the ends of the service law where they can.
        """
        service = self._service
        mean = float(service._moment(1))
        marks = self._marks
        first = _lattice(marks) if marks.size else mean
        trials = first * 0.5 ** np.arange(80)
        smooth = (
            trials * service._evaluate("cdf", 0.999 * trials) * max(self._theta, 1 / mean) < 1e-7
        )
        first = float(trials[np.argmax(smooth)])
        nodes, weights = service._quadrature(np.empty(0), 1)
        top = nodes[weights * nodes > 1e-4 * _END * mean].max()
        cut_short = (
            top == nodes.max()
            and top > 1e30 * mean
            and weights[nodes.argmax()] * top > 1e-19 * mean
        )
        return first, max(0, math.ceil(math.log2(top / first))), 1e-8 * top if cut_short else np.inf

    @lazy
    def breaks(self) -> Array:
        """Points between which the tails are smooth enough for a Gauss rule."""
        marks = self._marks
        if marks.size <= 16:
            marks = np.add.outer(marks, np.append(marks, 0.0)).ravel()
        octaves = self._range[0] * 2.0 ** np.arange(-4.0, _MAX_OCTAVES, 0.25)
        return np.unique(np.concatenate([marks[:256], octaves]))

    def _edges(self, cells: int, octaves: int) -> Array:
        step = self._range[0] / cells
        later = np.outer(step * 2.0 ** np.arange(1, octaves + 1), np.arange(cells // 2, cells) + 1)
        return np.append(step * np.arange(cells + 1), later)

    def _kernel(self, edges: Array, cells: int) -> tuple[Array, Array, Array]:
        """Coefficients of K, of pi Kbar, and of E max(S - x, 0) over the atoms of S."""
        ops, order, widths = _operators(), len(self._Q), np.diff(edges)
        nodes, weights = self._service._quadrature(edges, 1)
        masses = cell_moments(nodes, weights, edges, _KERNEL_BASIS)
        # exp(Qu) is its limit plus a part that decays, and only that part needs the sweep.
        decaying, source = self._Q - self._theta * self._limit, np.eye(order) - self._limit
        transport = np.kron(np.outer(ops.ends[0], ops.ends[0]) + ops.derivative, np.eye(order))
        out, value = np.empty((len(widths), _KERNEL_BASIS * order, order)), np.zeros((order, order))
        stops = list(range(len(widths), cells - 1, -cells // 2))
        for stop, start in zip(stops, [*stops[1:], 0], strict=True):
            inverse = np.linalg.inv(
                transport - np.kron(np.eye(_KERNEL_BASIS), widths[start] * decaying)
            )
            value = sweep_down(
                masses[start:stop], inverse, ops.ends, source, value, out[start:stop]
            )
        beyond = nodes > edges[-1]
        survival = _from_the_right(masses, weights[beyond].sum())
        out = out.reshape(-1, _KERNEL_BASIS, order, order) + survival[..., None, None] * self._limit
        K = np.ascontiguousarray(np.moveaxis(self._D1 @ out, 1, -1))
        rest = weights[beyond] @ (nodes[beyond] - edges[-1]) * (self._pi @ self._D1 @ self._limit)
        forcing = _from_the_right(np.einsum("i,cijk,c->cjk", self._pi, K, widths), rest)
        excess = _from_the_right(cell_moments(*self._service._atoms(), edges, _KERNEL_BASIS), 0.0)
        excess = _from_the_right(excess * widths[:, None], 0.0)
        return K, forcing[..., :_BASIS], excess[:, :_BASIS]

    def _build(self, cells: int, reach: float) -> _Table:
        ops, order, half = _operators(), len(self._Q), cells // 2
        first, octaves, _ = self._range
        all_K, all_forcing, excess = self._kernel(self._edges(cells, octaves), cells)
        K, y, parts = all_K[:cells], all_forcing[:cells].copy(), []
        for octave in range(_MAX_OCTAVES):
            if octave:
                new = slice(cells + (octave - 1) * half, cells + octave * half)
                K, y = (
                    np.concatenate(
                        [_merged(old), fresh[new] if octave <= octaves else 0 * old[half:]]
                    )
                    for old, fresh in ((K, all_K), (y, all_forcing))
                )
            products = ops.products * (first * 2.0**octave / cells)
            own = np.einsum("ijl,lkn->ikjn", K[0], products[0].reshape(-1, _BASIS, _BASIS))
            inverse = np.linalg.inv(np.eye(order * _BASIS) - own.reshape(order * _BASIS, -1))
            start = half if octave else 0
            march_up(K[::-1].reshape(cells, order, -1).copy(), products, inverse, start, y)
            parts.append(self._weights @ y[start:])
            ended = bool(np.abs(parts[-1][-1]).max() < _END)
            if ended or first * 2.0**octave > reach:
                break
        # The tails have a kink at each atom of the service, which is added back exactly.
        coefficients = np.concatenate(parts)
        excess = excess[: len(coefficients)]
        coefficients[: len(excess)] -= self._kinks[:, None] * excess[:, None, :]
        return _Table(self._edges(cells, len(parts) - 1), coefficients, ended)

    def _table(self, cells: int, reach: float) -> _Table:
        table = self._tables.get(cells)
        if table is None or not (table.ended or table.edges[-1] > reach):
            margin = 1e4 if cells <= _FEWEST_CELLS else 2.0
            table = self._tables[cells] = self._build(cells, margin * reach)
        return table

    def _kink_term(self, x: Array, waiting: bool, slope: bool) -> Array:
        values, weights = self._service._atoms()
        mass = np.append(np.cumsum(weights[::-1])[::-1], 0.0)
        area = np.append(np.cumsum((mass[1:-1] * np.diff(values))[::-1])[::-1], [0.0, 0.0])
        following = np.searchsorted(values, x, side="right")
        gap = np.append(values, 0.0)[following] - x
        term = mass[following] if slope else area[following] + mass[following] * gap
        return np.asarray(self._kinks[int(waiting)] * term)

    def curve(self, waiting: bool, curve: Curve, x: Array) -> Array:
        """A curve of the wait or the workload. Each point takes the first mesh that suffices."""
        if self._service._moment(1) == 0:
            return np.full(x.shape, float(curve == "cdf"))
        slope = curve == "pdf"
        values = self._kink_term(x, waiting, slope)
        todo, cells = np.arange(x.size), _FEWEST_CELLS
        while todo.size:
            points = x[todo]
            coarse, fine = (self._table(n, points.max()) for n in (cells // 2, cells))
            found = values[todo] + fine.read(points, waiting, slope)
            cell, where = np.unique(
                np.searchsorted(fine.edges[:-1], points, side="right") - 1, return_inverse=True
            )
            width = np.diff(fine.edges)[cell]
            probes = fine.edges[cell, None] + width[:, None] * np.array(
                [1e-9, 0.2, 0.5, 0.8, 1 - 1e-9]
            )
            error = np.abs(fine.read(probes, waiting, slope) - coarse.read(probes, waiting, slope))
            size = np.maximum(np.abs(found), 1e-12 / (width[where] * cells if slope else 1.0))
            if slope:  # a density can be near zero where the tail is not
                tail = fine.read(points, waiting, False) + self._kink_term(points, waiting, False)
                size = np.maximum(size, 1e-2 * tail / (points + self._service._moment(1)))
            error = error.max(axis=1)[where] / size
            rough = error > _TOLERANCE[slope]
            cells *= 2
            if rough.any() and (
                cells > _MOST_CELLS or (cells * len(self._Q)) ** 2 > 64 * _MAX_WORK
            ):
                worst = np.nanargmax(error)
                warn(
                    f"the {curve} at {points[worst]:.6g} may be off by {error[worst]:.1g} of itself"
                )
                rough[:] = False
            values[todo[~rough]] = found[~rough]
            todo = todo[rough]
        values[x > self._range[2]] = np.nan
        if slope:
            return values
        atom = self._atoms[int(waiting)]
        return np.where(x == 0, atom, np.maximum(1.0 - values, atom)) if curve == "cdf" else values
