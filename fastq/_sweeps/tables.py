"""Columns as CSV."""

import csv
from collections.abc import Mapping
from typing import Any, TextIO

import numpy as np


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(value, int | float | complex) or value is None:
        return value
    text = str(value)
    return (
        f"'{text}"
        if text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
        else text
    )


def write_csv(file: TextIO, columns: Mapping[str, Any], *, header: bool = True) -> None:
    """Write columns of one length. Numbers keep all their digits, and text stays text."""
    writer = csv.writer(file, lineterminator="\r\n")
    if header:
        writer.writerow(map(_cell, columns))
    cells = (
        column.tolist()
        if isinstance(column, np.ndarray) and column.dtype.kind in "biuf"
        else [_cell(value.item() if isinstance(value, np.generic) else value) for value in column]
        for column in columns.values()
    )
    writer.writerows(zip(*cells, strict=True))
