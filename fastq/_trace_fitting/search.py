"""Grow each family a block at a time, cheapest first, until one fits or the work is spent.

Work is counted from the orders of the models solved and never from a clock, so the result does
not depend on the machine's speed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._arrays import Array
from .families import Batches, Family, Regimes, Sources
from .targets import Targets

_MAX_STAGES = 25  # with Erlang-10 service, as many as the quick solver of tails takes
_TIED = 1e-3  # of the mean gap
_MAX_GROWN = 16  # states, of a model with blocks
_MAX_BLOCKS = 7
_WORK, _STEP_WORK = 70_000, 22_000  # in all and for one family, as models times states squared
_GOOD = 0.05  # a norm of the residuals at which the mean sojourns are within about 1.5%
_GAIN = 0.9  # a larger model must cut the norm by this factor
_STEP, _DAMPINGS = 1e-4, np.array([0.05, 1.0, 20.0])


@dataclass(frozen=True)
class Candidate:
    """One member of a family, with the norm of its residuals and their last Jacobian."""

    family: Family
    parameters: Array
    error: float
    jacobian: Array


def _stages(gaps: Array) -> int:
    """The clock's stages, from neighbouring gaps x and y, on which slow changes have no effect.

    With k stages, the mean of ((x - y) / (x + y))^2 is 1 / (2k + 1). Batches count as one arrival.
    """
    apart = gaps[gaps > _TIED]
    if len(apart) < 2:
        return 1
    contrast = np.square(np.diff(apart) / (apart[1:] + apart[:-1])).mean()
    shape = 0.5 / max(float(contrast), 1e-3) - 0.5
    return min(math.ceil(0.9 * shape + 1e-9), _MAX_STAGES)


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
        J = np.zeros((r.size, 0))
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
            if np.linalg.norm(r) > 0.99 * error:
                break
        return Candidate(family, x, float(np.linalg.norm(r)), J)

    def grow(self, parent: Candidate) -> Candidate:
        """Screen random values of one more block, and descend from the best few."""
        family = parent.family.grown
        limit = min(self.work + _STEP_WORK, _WORK)
        count = min(96, _STEP_WORK // (8 * family.states**2))
        _, low, high, _ = family.ranges.T
        added = self.random.uniform(low, high, (count, len(low)))
        rows = np.hstack([np.tile(parent.parameters, (count, 1)), added])
        # Judge a start by what would be left once the parent's parameters had adapted to it.
        # Otherwise the best starts are those whose new block does nothing.
        r = self.residuals(family, rows)
        U, sigma, _ = np.linalg.svd(parent.jacobian, full_matrices=False)
        errors = (r**2).sum(axis=1) - (r @ U) ** 2 @ (sigma**2 / (sigma**2 + 0.03 * parent.error))
        found: list[Candidate] = []
        for row in rows[np.argsort(errors, kind="stable")[: 4 if family.states <= 3 else 2]]:
            found.append(self.descend(family, row, limit))
            if self.work >= limit or found[-1].error < _GOOD:
                break
        return min(found, key=lambda c: c.error)


def _promise(candidate: Candidate) -> float:
    """Lower for the model to grow first: one without blocks, or one that is small and good."""
    family = candidate.family
    return family.grown.states * candidate.error**2 if family.blocks else -1.0 / family.states


def search(gaps: Array, targets: Targets) -> Candidate:
    """The best model found for gaps of mean 1. Of two that fit alike, the smaller."""
    state, span, stages = _Search(targets), math.log(len(gaps)), _stages(gaps)
    # Gaps with a floor can queue more smoothly than their contrast says.
    smooth = _MAX_GROWN if gaps.var() < 0.5 and gaps.min() > 0.2 and stages < 8 else 1
    roots = [
        state.descend(Regimes(k, span), np.full(int(k > 1), -3.0), _STEP_WORK // 4)
        for k in sorted({1, min(stages, 3), min(stages, 8), stages, smooth})
    ]
    found = roots.copy()
    sizes = np.diff(np.flatnonzero(gaps > _TIED), prepend=-1, append=len(gaps))
    if sizes.mean() > 1.2:
        phases = int(np.clip(np.quantile(sizes, 0.8) - 1, 1, 10))
        batches = Batches(min(stages, 10), span, 1, phases)
        repeats = max((sizes.mean() - 1) / phases - 1, 0.05)
        start = np.array([-5.0, math.log(repeats), -2.0 - math.log(sizes.mean())])
        found.append(state.descend(batches, start[int(stages == 1) :], state.work + _STEP_WORK))
    parents, retried = [], set()
    for root in roots:
        if root.error <= 2.0 * min(c.error for c in roots):
            # A renewal fit to bursty traffic gives up the smoothness that its children need.
            k, start = root.family.stages, np.minimum(root.parameters, -3.0)
            # One source is much like two regimes, so sources need room for a second.
            kinds = [Regimes, Sources] if 4 * k <= _MAX_GROWN else [Regimes]
            parents += [replace(root, family=kind(k, span), parameters=start) for kind in kinds]
    while parents and state.work < _WORK and min(c.error for c in found) > _GOOD:
        parents.sort(key=_promise)
        parent = parents.pop(0)
        if parent.family.grown.states <= _MAX_GROWN and parent.family.blocks < _MAX_BLOCKS:
            found.append(state.grow(parent))
            if found[-1].error < 0.97 * parent.error:
                parents.append(found[-1])
            elif parent.family.blocks and parent.family not in retried:
                retried.add(parent.family)
                parents.append(parent)
    enough = max(min(c.error for c in found) / _GAIN, _GOOD)
    return min((c for c in found if c.error <= enough), key=lambda c: (c.family.states, c.error))
