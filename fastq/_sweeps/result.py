"""What a sweep returns."""

import io
import math
import os
from collections.abc import Iterator, Mapping
from typing import Any, TextIO

import numpy as np
from numpy.typing import NDArray

from .._arrays import Shape
from .._extras import extra
from .._storage import replacing
from .tables import write_csv

_ROWS_AT_ONCE = 2**16


class SweepResult(Mapping[str, NDArray[Any]]):
    """result[name] has the grid's shape, and then any axes that the function gave each point."""

    def __init__(
        self,
        grid: dict[str, NDArray[Any]],
        values: dict[str, NDArray[Any]],
        status: NDArray[np.int8],
    ) -> None:
        self.grid, self._values, self.status = grid, values, status

    @property
    def shape(self) -> Shape:
        """The lengths of the grid's axes."""
        return self.status.shape

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the results."""
        return tuple(self._values)

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name == "status" and name not in self._values:
            return self.status
        if name not in self._values:
            raise KeyError(f"there is no result {name!r}. The results are {self.names}")
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    __eq__, __hash__ = object.__eq__, object.__hash__

    def _labelled(self) -> dict[str, NDArray[Any]]:
        """The results and the status, under names that differ from the axes' and one another."""
        found: dict[str, NDArray[Any]] = {}
        for name, array in (*self._values.items(), ("status", self.status)):
            while name in self.grid or name in found:
                name += "_"
            found[name] = array
        return found

    def columns(self, start: int = 0, stop: int | None = None) -> dict[str, NDArray[Any]]:
        """Flat columns of the axes, the results and the status, for these points in C order."""
        rows = range(self.status.size)[start:stop]
        places = np.unravel_index(np.arange(rows.start, rows.stop), self.shape)
        found = {name: axis[i] for (name, axis), i in zip(self.grid.items(), places, strict=True)}
        for name, array in self._labelled().items():
            own = array.shape[len(self.shape) :]
            flat = array.reshape(self.status.size, math.prod(own))[start:stop]
            for column, index in zip(flat.T, np.ndindex(own), strict=True):
                found[f"{name}{list(index)}" if index else name] = column
        return found

    def to_pandas(self) -> Any:
        """A DataFrame of `columns`, with a row for each point."""
        return extra("pandas", "tables").DataFrame(self.columns())

    def to_xarray(self) -> Any:
        """A Dataset with the grid's axes as coordinates."""
        variables = {
            name: (
                [*self.grid, *(f"{name}_{k}" for k in range(array.ndim - len(self.shape)))],
                array,
            )
            for name, array in self._labelled().items()
        }
        return extra("xarray", "tables").Dataset(variables, coords=self.grid)

    def to_csv(self, target: str | os.PathLike[str] | TextIO) -> None:
        """Write `columns` to a path, in UTF-8, or to an open text file."""
        if isinstance(target, str | os.PathLike):
            with replacing(target) as file:
                text = io.TextIOWrapper(file, "utf-8", newline="")
                try:
                    self.to_csv(text)
                finally:
                    text.detach()
            return
        for start in range(0, self.status.size, _ROWS_AT_ONCE):
            write_csv(target, self.columns(start, start + _ROWS_AT_ONCE), header=start == 0)

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {len(axis)}" for name, axis in self.grid.items())
        return f"<sweep of {', '.join(self)} over {axes}; {np.count_nonzero(self.status)} failed>"
