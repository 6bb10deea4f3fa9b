"""A law in another unit of time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Array, Index, pick
from .base import Curve, Distribution
from .encoding import Component, Request


class Scaled(Distribution):
    """The law of factor times X. A batch of factors shares all that is worked out for X."""

    def __init__(self, law: Distribution, factor: Array) -> None:
        self._law, self._factor = law, factor
        self._shape = np.broadcast_shapes(law.shape, factor.shape)

    def _at(self, index: Index) -> Distribution:
        return Scaled(self._law._model(index), pick(self._factor, 0, index))

    def _scaled(self, factor: Array) -> Distribution:
        return Scaled(self._law, np.asarray(self._factor * factor))

    def _moment(self, k: int) -> Array:
        return self._law._moment(k) * self._factor**k

    def _var(self) -> Array:
        return self._law._var() * self._factor**2

    def _support(self) -> tuple[Array, Array]:
        low, high = self._law._support()
        return low * self._factor, high * self._factor

    def _inside(self, curve: Curve, x: Array) -> Array:
        factor = self._factor[..., None]
        # An atom a lies at a * factor, and dividing that by factor may round to just below a.
        own = x / factor
        above = np.nextafter(own, np.inf)
        values = self._law._evaluate(curve, np.where(above * factor <= x, above, own))
        return values / factor if curve == "pdf" else values

    def _quantile(self, q: Array, upper: bool) -> Array:
        return self._law._quantile(q, upper) * self._factor[..., None]

    def _lst(self, s: NDArray[Any]) -> NDArray[Any]:
        return self._law._lst(s * self._factor[..., None])

    def _stretch(self, components: list[Component]) -> list[Component]:
        return [part._replace(unit=part.unit * self._factor) for part in components]

    def _exact_components(self) -> list[Component] | None:
        components = self._law._exact_components()
        return None if components is None else self._stretch(components)

    def _components(self, request: Request) -> list[Component]:
        return self._stretch(self._law._components(request.scaled(self._factor)))

    def _atoms(self) -> tuple[Array, Array]:
        values, weights = self._law._atoms()
        return values * self._factor, weights

    def _quadrature(self, cuts: Array, order: int) -> tuple[Array, Array]:
        nodes, weights = self._law._quadrature(cuts / self._factor, order)
        return nodes * self._factor, weights

    def _breaks(self) -> Array:
        return self._law._breaks() * self._factor
