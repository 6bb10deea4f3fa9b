"""Families of MAPs of rate 1 that grow by one block of parameters at a time.

In each, a chain sets the speed of a clock, and an arrival comes when the clock has passed all of
its stages. One stage is Poisson; more give traffic that is smoother. A row of parameters holds the
clock's, if it has several stages, and then the blocks. All are logarithms or logits.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from .._arrays import Array
from .._processes.markovian import RAP, from_matrices


def _share(logit: Array) -> Array:
    return 1.0 / (1.0 + np.exp(-logit))


def _kron(A: Array, B: Array) -> Array:
    size = A.shape[-1] * B.shape[-1]
    return (A[..., :, None, :, None] * B[..., None, :, None, :]).reshape(-1, size, size)


@dataclass(frozen=True)
class Family(ABC):
    """`span` is the logarithm of the trace's length, which bounds the time scales."""

    stages: int
    span: float
    blocks: int = 0

    @property
    @abstractmethod
    def states(self) -> int:
        """The order of the MAPs."""

    @property
    @abstractmethod
    def ranges(self) -> Array:
        """For each parameter of a block: its bound below, its range of starts, its bound above."""

    @abstractmethod
    def _chain(self, blocks: Array) -> tuple[Array, Array, Array]:
        """The chain's rates of change, its jumps at an arrival, and the speed in each state."""

    @abstractmethod
    def _name(self) -> str: ...

    def __str__(self) -> str:
        if not self.blocks:
            return "Poisson" if self.stages == 1 else f"renewal with {self.stages} stages"
        return self._name() + (f", with {self.stages} stages" if self.stages > 1 else "")

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest row of parameters."""
        clock = np.tile([-12.0, 4.0], (int(self.stages > 1), 1))
        both = np.vstack([clock, np.tile(self.ranges[:, [0, 3]], (self.blocks, 1))])
        return both[:, 0], both[:, 1]

    def build(self, rows: Array) -> RAP:
        """The batch of MAPs, one for each row of parameters."""
        k = self.stages
        means = np.ones((len(rows), k))
        if k > 1:
            # One long stage takes the clock's SCV from 1/k up to 1.
            extra = np.sqrt(_share(rows[:, :1]))
            means = (1.0 - extra) / k + extra * np.eye(k)[0]
        blocks = rows[:, int(k > 1) :].reshape(len(rows), self.blocks, len(self.ranges))
        changes, jumps, speeds = self._chain(blocks)
        ticks = 1.0 / means[:, :, None]
        speed = speeds[:, :, None] * np.eye(speeds.shape[1])
        D0 = _kron(changes, np.eye(k)) + _kron(speed, ticks * np.eye(k, k=1))
        D1 = _kron(speed @ jumps, ticks * np.eye(k, k=1 - k))
        D0 -= (D0 + D1).sum(axis=-1)[:, :, None] * np.eye(self.states)
        return from_matrices(D0, D1, markov=True)


class Sources(Family):
    """Independent on-off sources, each on its own time scale.

    A source that is on with probability p takes a share s of the traffic. It turns a speed v into
    (1 - s) v + s (1 - c + c v) on / p: a superposition at c = 0, and a cascade at c = 1.
    """

    @property
    def states(self) -> int:
        return self.stages << self.blocks

    @property
    def ranges(self) -> Array:
        p, s, c = [-14.0, -6.0, 2.5, 7.0], [-10.0, -5.0, 4.0, 10.0], [-6.0, -3.0, 3.0, 6.0]
        return np.array([p, s, c, [-10.0, -3.0, self.span - 2.0, self.span]])

    def _name(self) -> str:
        return f"{self.blocks} on-off source{'s' * (self.blocks > 1)}"

    def _chain(self, blocks: Array) -> tuple[Array, Array, Array]:
        changes, speeds = np.zeros((len(blocks), 1, 1)), np.ones((len(blocks), 1))
        for block in blocks.transpose(1, 2, 0)[..., None]:
            (p, s, c), time = _share(block[:3]), np.exp(block[3])
            switch = np.hstack([0 * p, p, 1 - p, 0 * p]) / time
            same = np.eye(speeds.shape[1])
            changes = _kron(np.eye(2), changes) + _kron(switch.reshape(-1, 2, 2), same)
            off = (1 - s) * speeds
            speeds = np.hstack([off, off + s * (1 - c + c * speeds) / p])
        return changes, np.eye(speeds.shape[1]), speeds


class Regimes(Family):
    """Runs of intervals with a common mean. After each run the next regime is drawn afresh.

    A block adds a regime: its share of the arrivals, its mean interval over that of the first
    regime, and the mean of its run beyond one interval. Runs of one make a renewal process, and
    very short intervals make batches. The first regime has runs of one.
    """

    @property
    def states(self) -> int:
        return self.stages * (self.blocks + 1)

    @property
    def ranges(self) -> Array:
        share, run = [-self.span - 2, 2 - self.span, 4.0, 12.0], [-6.0, -4.0, self.span - 3]
        return np.array([share, [-14.0, -8.0, 8.0, 14.0], [*run, self.span]])

    def _name(self) -> str:
        return f"{self.blocks + 1} regimes"

    def _chain(self, blocks: Array) -> tuple[Array, Array, Array]:
        first = np.tile([1.0, 1.0, 0.0], (len(blocks), 1, 1))
        shares, means, runs = np.hstack([first, np.exp(blocks)]).transpose(2, 0, 1)
        ends = 1.0 / (1.0 + runs)
        draws = shares * ends / (shares * ends).sum(axis=1, keepdims=True)
        jumps = ends[:, :, None] * draws[:, None, :]
        jumps += (runs * ends)[:, :, None] * np.eye(self.blocks + 1)
        mean = np.average(means, axis=1, weights=shares)
        return np.zeros_like(jumps), jumps, mean[:, None] / means
