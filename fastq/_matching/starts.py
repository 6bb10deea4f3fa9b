"""Where the fit of a chain of spells starts. Times are in mean intervals."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from .._arrays import Array

_BURSTY = 1.2  # above this SCV a service is short or long
_RUNGS = 5


class Hint(NamedTuple):
    """What the short intervals are like: their mean as a share of the whole mean, and their SCV."""

    share: float
    scv: float


class Start(NamedTuple):
    """The spells that end with an event, the bounds on stages, and the kernel's parameters."""

    serving: int
    most_stages: Array
    parameters: Array


def _packed(serving: int, steps: Array, means: Array, stages: Array, most: Array) -> Start:
    i, j = np.indices(steps.shape)
    links = steps[(i < serving) | (j < serving) | (j > i)]
    filled = np.clip((stages - 1.0) / np.maximum(most - 1.0, 1e-9), 0.02, 0.95)
    return Start(
        serving, most, np.concatenate([np.log(links), np.log(means), scipy.special.logit(filled)])
    )


def _short_chance(hint: Hint) -> float:
    """That of a short service, if short and long ones have the same total time."""
    return (
        float(0.5 + 0.5 * np.sqrt((hint.scv - 1) / (hint.scv + 1))) if hint.scv > _BURSTY else 1.0
    )


def _moods(hint: Hint, states: int, moods: int, stickiness: float) -> Start:
    """Services in several moods, from one that mostly idles after them to one that never does."""
    kinds, wanted = 2 if hint.scv > _BURSTY else 1, 1.0 / max(hint.scv, 1e-3)
    idling = 3 if states >= 10 else 2
    moods = min(moods + 1 - kinds, (states - idling) // kinds)
    serving = moods * kinds
    idle_stages = 2 if states >= serving + 2 * idling else 1
    most = min((states - idle_stages * idling) // serving, int(1.5 * wanted + 2))

    mood, long = np.divmod(np.arange(serving), kinds)
    enter = np.where(long, 1.0 - _short_chance(hint), _short_chance(hint))
    onward = enter * stickiness ** np.abs((mood + long)[:, None] - mood)
    lean = np.abs(mood[:, None] * (idling - 1) / max(moods - 1, 1) - np.arange(idling))
    idles = (1 - hint.share) / hint.share * 4.0 * 0.15 ** (mood + 2 * long)
    back = stickiness ** (lean.T * (0.5 if stickiness > 0.01 else 1.0))
    steps = np.block([
        [onward / onward.sum(axis=1, keepdims=True), idles[:, None] * stickiness**lean],
        [enter * back, np.full((idling, idling), min(0.1, 2 * stickiness))],
    ])  # fmt: skip
    means = np.append(hint.share / (kinds * enter), np.geomspace(2.0, 0.4, idling))
    stages, bounds = (
        np.repeat(pair, [serving, idling]) for pair in ([wanted, 1.0], [most, idle_stages])
    )
    return _packed(serving, steps, means, stages, 1.0 * bounds)


def _ladder(hint: Hint, states: int) -> Start:
    """A queue in a few rungs. A long service climbs as it lasts, and short ones work the way down.

    This is what lets a long interval be paid back by many short ones, as with regular arrivals.
    """
    chance = _short_chance(hint)
    short, long = hint.share / (2 * chance), hint.share / (2 * (1 - chance))
    heights = np.geomspace(1.0, (3.0 * long + 3.0), _RUNGS)
    rung, idle = np.arange(_RUNGS), np.array([_RUNGS, _RUNGS + 1])
    climbing, size = rung + _RUNGS + 2, 2 * _RUNGS + 2
    down, climbs = chance * (1.0 - short) / heights, 1.0 / (1.0 + heights / long)
    steps = np.full((size, size), 0.003)
    steps[rung, rung] += chance - down
    steps[rung[1:], rung[:-1]] += down[1:]
    steps[0, idle] += 0.5 * down[0]
    steps[rung, climbing] += 1.0 - chance
    steps[idle, 0], steps[idle, climbing[0]] = chance, 1.0 - chance
    steps[climbing, rung] += 1.0 - climbs
    steps[climbing[:-1], climbing[1:]] += climbs[:-1]
    means = np.concatenate([np.full(_RUNGS, short), [1.3, 0.6], heights * climbs])
    return _packed(
        _RUNGS, steps, means, np.ones(size), np.full(size, float(min(states // size, 3)))
    )


def starts(hint: Hint, states: int, growth: float) -> Iterator[Start]:
    """Starts in the order of their promise. `growth` is the limiting IDI over the SCV."""
    hint = hint._replace(share=min(max(hint.share, 0.05), 0.98))
    ladder = hint.scv > _BURSTY and states >= 2 * _RUNGS + 2
    smoothing = growth < 1.0
    if growth > 30.0:
        yield _moods(hint, states, 3 + (hint.scv > _BURSTY), 0.3 / growth)
    if ladder and smoothing:
        yield _ladder(hint, states)
    yield _moods(hint, states, 3 + (hint.scv > _BURSTY), 0.25)
    yield _moods(hint, states, 4, 0.25 if hint.scv <= _BURSTY else 0.6)
    yield _ladder(hint, states) if ladder and not smoothing else _moods(hint, states, 4, 0.05)
