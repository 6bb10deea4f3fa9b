"""The smallest buffer that meets a loss target."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Result, joint_shape, real, require
from .._errors import ModelTooLargeError, UnstableQueueError, warn
from .finite import MAX_CAPACITY
from .queue import finite_solution, read_model
from .solution import LOAD_ROUNDING

_SLACK = 1.0 + 1e-12  # so that a loss equal to the target but for rounding meets it


def required_capacity(arrivals: Any, service: Any, loss: ArrayLike) -> Result:
    """The least capacity, with the customer in service, whose loss probability is `loss` or less.

    At a load above 1 no buffer loses less than 1 - 1 / load. For such a target one model raises
    UnstableQueueError. A batch gives floats, with NaN and a warning where there is no answer.
    """
    source, server, load = read_model(arrivals, service)
    target = real(loss, "loss")
    rule = "from 1e-300 to 1: every finite buffer loses some customers"
    require((target >= 1e-300) & (target <= 1), "loss", target, rule)
    shape = joint_shape(arrivals=source.shape, service=server.shape, loss=target.shape)
    least = 1.0 - 1.0 / np.maximum(load, 1.0)
    hopeless = np.broadcast_to((target <= least) & (least > LOAD_ROUNDING), shape)
    if hopeless.any():
        cause = f"at load {load.max():.6g} every buffer loses more than {least.max():.6g}"
        if not shape:
            raise UnstableQueueError(f"no capacity meets the loss {float(target):g}: {cause}")
        warn(f"no capacity meets the loss for {hopeless.sum()} models, which give NaN: {cause}")

    # Loss falls as capacity grows. `low` loses too much, and `high` does not or is still unknown.
    low, high = np.where(hopeless, np.nan, 0.0), np.full(shape, np.inf)
    while (open_ := high - low > 1).any():
        trial = np.where(high == np.inf, np.maximum(4.0 * low, 16.0), np.floor(0.5 * (low + high)))
        trial = np.where(open_, np.minimum(trial, MAX_CAPACITY), 1.0)
        solution = finite_solution(source, server, load, trial, shape, np.asarray(~open_, np.int64))
        found = solution.masked(solution.loss())
        enough = found <= target * _SLACK
        beyond = open_ & ~enough & (trial == MAX_CAPACITY)
        if beyond.any():
            message = f"no capacity up to the limit of {MAX_CAPACITY:,} meets the loss"
            if not shape:
                raise ModelTooLargeError(f"{message}: that one loses {float(found):.3g}")
            warn(f"{message} for {beyond.sum()} models, which give NaN")
        high = np.where(open_ & enough, trial, high)
        low = np.where(open_ & ~enough, np.where(beyond | np.isnan(found), np.nan, trial), low)
    return np.where(low == low, high, np.nan) if shape else int(high)
