"""Figures as a table, JSON or CSV."""

import json
import math
from collections.abc import Iterable, Mapping
from typing import Any, TextIO

import numpy as np

from .messages import printable


def _cell(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else printable(value)


def write_table(file: TextIO, columns: Mapping[str, Iterable[Any]]) -> None:
    """Aligned columns under their titles. A column with no title holds labels."""
    cells = [[printable(title), *map(_cell, values)] for title, values in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    for row in zip(*cells, strict=True):
        padded = (
            cell.rjust(width) if title else cell.ljust(width)
            for cell, width, title in zip(row, widths, columns, strict=True)
        )
        if line := "  ".join(padded).rstrip():
            print(line, file=file)


def write_beside(file: TextIO, models: Mapping[str, Mapping[str, Any]]) -> None:
    """A row for each figure, and a column for each model."""
    labels = next(iter(models.values()))
    write_table(file, {"": labels} | {name or " ": own.values() for name, own in models.items()})


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def write_json(file: TextIO, data: Any) -> None:
    """Strict JSON, in which NaN is null and infinity is "inf"."""
    print(json.dumps(_plain(data), indent=2, allow_nan=False), file=file)
