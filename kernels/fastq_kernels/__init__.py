"""The numba kernels under fastq: arrays in, arrays and a status out.

The names in `__all__` are public, and can be called from Python, `njit` and `prange` code.
The submodules are internal. `tiles` describes the memory layout that they share.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .status import ILL_CONDITIONED, INVALID, NOT_CONVERGED, NOT_UNIQUE, OK, UNSTABLE

if TYPE_CHECKING:
    from .public import (
        expm,
        expm_stack,
        mean_wait_deterministic,
        mean_wait_gamma,
        qbd_matrices,
        stationary,
    )

__all__ = [
    "ILL_CONDITIONED",
    "INVALID",
    "NOT_CONVERGED",
    "NOT_UNIQUE",
    "OK",
    "UNSTABLE",
    "expm",
    "expm_stack",
    "mean_wait_deterministic",
    "mean_wait_gamma",
    "qbd_matrices",
    "stationary",
]


def __getattr__(name: str) -> Any:
    if name in __all__:  # numba loads with the first kernel
        return globals().setdefault(name, getattr(import_module(".public", __name__), name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
