"""Frozen scipy.stats distributions as fastq distributions."""

import copy
from typing import Any

import numpy as np
import scipy

from .._arrays import Array, Index, joint_shape, lazy, pick, positive, real, require
from .._errors import InvalidModelError
from . import quadrature
from .base import Curve, Distribution
from .gamma import Exponential, Gamma
from .scaled import Scaled


class Frozen(Distribution):
    """A continuous scipy.stats family at scale 1.

    Moments come from the density, since scipy gives NaN or a wrong number for some that diverge.
    """

    def __init__(self, family: Any, parameters: list[Array], loc: Array) -> None:
        self._family, self._parameters, self._loc = family, parameters, loc
        self._shape = np.broadcast_shapes(loc.shape, *(values.shape for values in parameters))
        self._models: dict[Index, Distribution] = {}
        self._moments: dict[int, Array] = {}

    def _at(self, index: Index) -> Distribution:
        own = index[len(index) - len(self._shape) :]
        own = tuple(i if n > 1 else 0 for i, n in zip(own, self._shape, strict=True))
        if own not in self._models:
            parameters = [pick(values, 0, own) for values in self._parameters]
            self._models[own] = Frozen(self._family, parameters, pick(self._loc, 0, own))
        return self._models[own]

    def _call(self, method: str, points: Array) -> Array:
        parameters = [values[..., None] for values in self._parameters]
        with np.errstate(all="ignore"):
            found = getattr(self._family, method)(points, *parameters, loc=self._loc[..., None])
        return np.asarray(found)

    def _each_model(self, figure: Any) -> Array:
        values = [figure(self._model(index)) for index in np.ndindex(self._shape)]
        return np.reshape(values, self._shape)

    def _moment(self, k: int) -> Array:
        if k not in self._moments:
            self._moments[k] = self._each_model(lambda law: quadrature.moment(law, k))
        return self._moments[k]

    @lazy
    def _variance(self) -> Array:
        return self._each_model(
            lambda law: quadrature.moment(law, 2, law.mean()) if law.mean() < np.inf else np.inf
        )

    def _var(self) -> Array:
        return self._variance

    def _support(self) -> tuple[Array, Array]:
        low, high = self._family.support(*self._parameters, loc=self._loc)
        return np.asarray(low), np.asarray(high)

    def _inside(self, curve: Curve, x: Array) -> Array:
        return self._call(curve, x)

    def _quantile(self, q: Array, upper: bool) -> Array:
        return self._call("isf" if upper else "ppf", q)


def is_frozen(value: Any) -> bool:
    """Whether this is a frozen continuous scipy.stats law."""
    return hasattr(getattr(value, "dist", None), "pdf") and hasattr(value, "kwds")


def scipy_family(name: Any) -> Any:
    """The continuous scipy.stats family of this name, or None."""
    family = vars(scipy.stats).get(name) if isinstance(name, str) else None
    return family if isinstance(family, scipy.stats.rv_continuous) else None


def scipy_name(family: Any) -> str | None:
    """The name of one of scipy's own families. A user's family has None, whatever it is called."""
    own = scipy_family(family.name)
    same = type(own) is type(family) and (own.a, own.b) == (family.a, family.b)
    return str(family.name) if same else None


def shape_names(family: Any) -> list[str]:
    """The names of a scipy.stats family's shape parameters."""
    return str(family.shapes or "").replace(",", " ").split()


def as_distribution(value: Any, name: str) -> Distribution:
    """A fastq distribution as it is, or the equal of a frozen continuous scipy.stats one."""
    if isinstance(value, Distribution):
        return value
    if not is_frozen(value):
        raise InvalidModelError(
            f"{name} is a {type(value).__name__}, but it must be a fastq distribution, such as "
            "Deterministic(1.0) or Empirical(samples), or a frozen continuous scipy.stats one, "
            "such as lognorm(0.5)"
        )
    names = [*shape_names(value.dist), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0} | dict(zip(names, value.args, strict=False)) | value.kwds
    scale = positive(given.pop("scale"), f"the scale of {name}")
    arrays = {key: real(given[key], f"{key} of {name}") for key in names[:-1]}
    joint_shape(scale=scale.shape, **{key: values.shape for key, values in arrays.items()})
    loc = arrays.pop("loc")
    shifted = bool(np.any(loc != 0))
    if not shifted and scipy_name(value.dist) in ("expon", "gamma", "erlang"):
        rate = 1.0 / (scale + loc)  # loc is zero, but it may have batch axes
        return Gamma(arrays["a"], rate) if arrays else Exponential(rate)
    shift = np.asarray(loc / scale) if shifted else np.zeros(loc.shape)
    law = Frozen(copy.copy(value.dist), list(arrays.values()), shift)
    low = np.asarray(law._support()[0] * scale)
    if np.isnan(low).any():
        raise InvalidModelError(
            f"the parameters of {name} are outside what {value.dist.name} takes"
        )
    require(low >= -1e-15 * scale, f"the least value of {name}", low, "0 or more: it is a time")
    return Scaled(law, scale)
