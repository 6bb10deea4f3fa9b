"""Optional dependencies, imported on first use."""

from importlib import import_module
from typing import Any

from ._errors import FastqError


class MissingExtraError(FastqError, ImportError):
    """An optional dependency is not installed."""


def extra(module: str, name: str) -> Any:
    """The module, or an error that names the extra which brings it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'this needs {module.partition(".")[0]}. Install the extra "{name}" of fastq-queueing, '
            f'as with pip install ".[{name}]" in its folder.'
        ) from error
