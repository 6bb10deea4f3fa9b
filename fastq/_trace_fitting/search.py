"""Grow each family a block at a time, cheapest first, until one fits or the work is spent.

Work is counted from the orders of the models solved and never from a clock, so the result does
not depend on the machine's speed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .families import Family, Regimes, Sources
from .targets import Targets

MAX_STATES = 32
_MAX_GROWN = 16  # states, of a model with blocks
_MAX_BLOCKS = 5
_WORK, _STEP_WORK = 150_000, 30_000  # in all and for one family, as models times states squared
_GOOD = 0.05  # a norm of the residuals at which the mean sojourns are within about 1.5%
_GAIN = 0.9  # a larger model must cut the norm by this factor
_STEP, _DAMPINGS = 1e-4, np.array([0.05, 1.0, 20.0])


@dataclass(frozen=True)
class Candidate:
    """One member of a family, with the norm of its residuals."""

    family: Family
    parameters: Array
    error: float


def _stages(gaps: Array) -> int:
    """The clock's stages, from neighbouring gaps x and y, on which slow changes have no effect.

    With k stages, the mean of ((x - y) / (x + y))^2 is 1 / (2k + 1). Batches count as one arrival.
    """
    apart = gaps[gaps > 1e-3]
    if len(apart) < 2:
        return 1
    contrast = np.square(np.diff(apart) / (apart[1:] + apart[:-1])).mean()
    shape = 0.5 / max(float(contrast), 1e-3) - 0.5
    return min(math.ceil(0.9 * shape + 1e-9), MAX_STATES)


class _Search:
    def __init__(self, targets: Targets) -> None:
        self.targets, self.work = targets, 0
        self.random = np.random.default_rng(0)

    def residuals(self, family: Family, rows: Array) -> Array:
        self.work += len(rows) * family.states**2
        return self.targets.residuals(family.build(rows))

    def descend(self, family: Family, x: Array, limit: float) -> Candidate:
        """Levenberg-Marquardt within the bounds. A Jacobian is one batch, and so are the trials."""
        low, high = family.bounds
        r, damping = self.residuals(family, x[None])[0], 0.01
        for _ in range(25 if x.size else 0):
            error = np.linalg.norm(r)
            if self.work >= limit or error < 0.3 * _GOOD:
                break
            J = (self.residuals(family, x + _STEP * np.eye(x.size)) - r).T / _STEP
            slope = J.T @ r
            J[:, ((x <= low) & (slope > 0)) | ((x >= high) & (slope < 0))] = 0.0
            U, sigma, V = np.linalg.svd(J, full_matrices=False)
            for _ in range(3):
                steps = (sigma * (r @ U) / (sigma**2 + damping * _DAMPINGS[:, None])) @ V
                steps /= np.maximum(np.abs(steps).max(axis=1, keepdims=True) / 2.0, 1.0)
                trials = np.clip(x - steps, low, high)
                found = self.residuals(family, trials)
                best = np.linalg.norm(found, axis=1).argmin()
                if np.linalg.norm(found[best]) < error:
                    x, r, damping = trials[best], found[best], max(damping * _DAMPINGS[best], 1e-6)
                    break
                damping *= 400.0
            if np.linalg.norm(r) > 0.995 * error:
                break
        return Candidate(family, x, float(np.linalg.norm(r)))

    def grow(self, parent: Candidate) -> Candidate:
        """Screen random values of one more block, and descend from the best few."""
        family = replace(parent.family, blocks=parent.family.blocks + 1)
        limit = min(self.work + _STEP_WORK, _WORK)
        count = min(128, _STEP_WORK // (5 * family.states**2))
        _, low, high, _ = family.ranges.T
        added = self.random.uniform(low, high, (count, len(low)))
        rows = np.hstack([np.tile(parent.parameters, (count, 1)), added])
        errors = np.linalg.norm(self.residuals(family, rows), axis=1)
        found: list[Candidate] = []
        for row in rows[np.argsort(errors, kind="stable")[:4]]:
            found.append(self.descend(family, row, limit))
            if self.work >= limit or found[-1].error < _GOOD:
                break
        return min(found, key=lambda c: c.error)


def _next_states(candidate: Candidate) -> int:
    return replace(candidate.family, blocks=candidate.family.blocks + 1).states


def search(gaps: Array, targets: Targets) -> Candidate:
    """The best model found for gaps of mean 1. Of two that fit alike, the smaller."""
    state, span, stages = _Search(targets), math.log(len(gaps)), _stages(gaps)
    found, parents = [], []
    for k in sorted({1, min(stages, 3), min(stages, 8), stages}):
        root = state.descend(Sources(k, span), np.full(int(k > 1), -3.0), _STEP_WORK)
        found.append(root)
        # A renewal fit to bursty traffic gives up the smoothness that its children need.
        start = np.minimum(root.parameters, -3.0)
        parents += [Candidate(kind(k, span), start, root.error) for kind in (Sources, Regimes)]
    while parents and state.work < _WORK and min(c.error for c in found) > _GOOD:
        parent = min(parents, key=lambda c: _next_states(c) * (c.error if c.family.blocks else 0))
        parents = [c for c in parents if c is not parent]
        if _next_states(parent) <= _MAX_GROWN and parent.family.blocks < _MAX_BLOCKS:
            found.append(state.grow(parent))
            if found[-1].error < 0.97 * parent.error or not parent.family.blocks:
                parents.append(found[-1])
    enough = max(min(c.error for c in found) / _GAIN, _GOOD)
    return min((c for c in found if c.error <= enough), key=lambda c: (c.family.states, c.error))
