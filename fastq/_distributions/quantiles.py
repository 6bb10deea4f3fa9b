"""Quantiles of laws that have no formula for them."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Array

if TYPE_CHECKING:
    from .base import Distribution

_STRIDE = 8.0
_MAX_STRIDES = 700


def _excess(law: "Distribution", x: Array, q: Array, upper: bool) -> Array:
    """Positive where x is at or past the quantile, and negative before it.

    A probability near 1 has few digits, so those are compared through the other tail.
    """
    other = q > 0.999
    use_sf, target = other ^ upper, np.where(other, 1.0 - q, q)
    value = np.zeros(x.shape)
    if use_sf.any():
        value = np.where(use_sf, law._evaluate("sf", x), value)
    if not use_sf.all():
        value = np.where(use_sf, value, law._evaluate("cdf", x))
    gap = np.log(np.clip(value / target, 1e-300, 1e300))
    gap = np.where(use_sf, -gap, gap)
    return np.where(gap == 0, 1e-17, gap)


def invert(law: "Distribution", q: Array, upper: bool, *, discrete: bool = False) -> Array:
    """The least x with cdf(x) >= q, or with sf(x) <= q if `upper`."""
    shape = (*np.broadcast_shapes(law.shape, q.shape[:-1]), q.shape[-1])
    lowest, highest, mean = (
        np.broadcast_to(np.asarray(value)[..., None], shape)
        for value in (*law._support(), law._moment(1))
    )
    at_top, at_bottom = q == (0 if upper else 1), q == (1 if upper else 0)
    q = np.where(at_top | at_bottom, 0.5, q)

    def excess(x: Array, wanted: Any) -> Array:
        return _excess(law, np.where(wanted, x, lowest), q, upper)

    first = excess(lowest, True)
    open_ = (first < 0) & ~(at_top | at_bottom)
    low = high = np.ceil(mean) if discrete else np.where((mean > 0) & (mean < np.inf), mean, 1.0)
    rising, moving = excess(high, open_) < 0, open_
    for _ in range(_MAX_STRIDES):
        if not moving.any():
            break
        trial = np.where(rising, high * _STRIDE, low / _STRIDE)
        trial = np.where(moving, np.floor(trial) if discrete else trial, lowest)
        low, high = (
            np.where(moving, np.where(rising, high, trial), low),
            np.where(moving, np.where(rising, trial, low), high),
        )
        found = excess(trial, moving)
        moving = moving & np.where(rising, found < 0, found > 0)

    open_ &= high < np.inf
    root = (_bisect if discrete else _refine)(excess, low, high, open_)
    root = np.where(at_top, highest, np.where(at_bottom | (first > 0), lowest, root))
    return np.where(first == first, root, np.nan)


def _bisect(excess: Any, low: Array, high: Array, open_: Any) -> Array:
    while True:
        middle = np.floor(0.5 * (low + high))
        open_ = open_ & (middle > low) & (middle < high)
        if not open_.any():
            return high
        past = excess(middle, open_) > 0
        low, high = np.where(open_ & ~past, middle, low), np.where(open_ & past, middle, high)


def _refine(excess: Any, low: Array, high: Array, open_: Any) -> Array:
    from scipy.optimize.elementwise import find_root

    def function(x: Array, positions: Any) -> Array:
        full, wanted = np.zeros(low.shape), np.zeros(low.shape, bool)
        positions = positions.astype(np.intp)
        full.flat[positions], wanted.flat[positions] = x, True
        values: Array = excess(full, wanted).ravel()[positions]
        return values

    root = np.array(high)
    if open_.any():
        found = find_root(function, (low[open_], high[open_]), args=(np.flatnonzero(open_),))
        left, right = found.bracket
        root[open_] = np.where(found.success, np.where(found.f_bracket[0] > 0, left, right), np.nan)
    return root
