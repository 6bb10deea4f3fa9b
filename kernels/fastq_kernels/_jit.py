"""The one place that compiles kernels and sets the options for it.

Left to itself, numba copies every callee into its caller and optimises it again there, so the
time to compile multiplies with the depth of the calls, and branches that never run are compiled
too. Here kernels call one another by address. Each is compiled once, for the types in its
annotations, when it first runs. A kernel must be defined before the kernels that call it.
"""

import ctypes
import hashlib
import inspect
import threading
from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from importlib import import_module
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import lower_builtin, register_jitable, type_callable

from ._types import numba_type

Function = TypeVar("Function", bound=Callable[..., Any])

# Options left unset would be inherited from whichever caller compiles a kernel first.
# Of the fastmath flags only fused multiply-add is safe: the others break tests for NaN.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}

# Numba's cache watches only a function's own file. This goes into the name of each cache file.
_DIGEST = hashlib.sha256(
    b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
).hexdigest()[:12]

_RESOLVER = f"fastq_kernels_resolve_{_DIGEST}"
_links: dict[str, "_Link"] = {}
_failure = threading.local()


class CompilationError(RuntimeError):
    """A running kernel needed another, whose compilation failed or was interrupted."""

    def __init__(self) -> None:
        super().__init__("a kernel could not be compiled")
        self.__cause__ = getattr(_failure, "error", None)


def _dispatcher(function: Any, suffix: str, **options: bool) -> Any:
    """A numba dispatcher for `function`, in which the names of kernels mean their links."""
    scope = dict(function.__globals__)
    for name in function.__code__.co_names:
        scope[name] = getattr(scope.get(name), "_link", scope.get(name))
        if scope[name] is None:
            del scope[name]
    linked = FunctionType(function.__code__, scope, function.__name__)
    linked.__qualname__ = f"{function.__name__}_{_DIGEST}{suffix}"
    linked.__doc__ = function.__doc__
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(linked)
    except RuntimeError:  # no writable cache folder
        return numba.njit(**_OPTIONS, **options)(linked)


class _Link:
    """A kernel as other kernels see it: a signature, and an address found on first use."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self.__name__ = f"{function.__module__}:{function.__name__}"
        *arguments, result = map(numba_type, function.__annotations__.values())
        self.signature = result(*arguments)
        _links[self.__name__] = self

        def typer(*_: Any) -> Any:
            return self.signature

        typer.pysig = inspect.signature(function)  # type: ignore[attr-defined]
        type_callable(self)(lambda _context: typer)
        lower_builtin(self, *arguments)(lambda *state: self._emit_call(*state))

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return _find_link, (self.__name__,)

    @cached_property
    def dispatcher(self) -> Any:
        return _dispatcher(self.function, "_linked", no_cpython_wrapper=True)

    def address(self) -> int:
        self.dispatcher.compile(self.signature)
        compiled = self.dispatcher.overloads[self.signature.args]
        return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))

    def _emit_call(self, context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        module, convention, pointer = builder.module, context.call_conv, cgutils.voidptr_t
        slot = module.globals.get(self.__name__)
        if slot is None:
            slot = ir.GlobalVariable(module, pointer, self.__name__)
            slot.linkage, slot.initializer = "internal", pointer(None)
        with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
            resolve = cgutils.get_or_insert_function(
                module, ir.FunctionType(pointer, [pointer]), _RESOLVER
            )
            found = builder.call(resolve, [context.insert_const_string(module, self.__name__)])
            with cgutils.if_unlikely(builder, cgutils.is_null(builder, found)):
                convention.return_user_exc(builder, CompilationError, ())
            builder.store(found, slot)
        kind = convention.get_function_type(signature.return_type, signature.args)
        callee = builder.bitcast(builder.load(slot), kind.as_pointer())
        status, result = convention.call_function(
            builder, callee, signature.return_type, signature.args, arguments
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result


def _find_link(name: str) -> _Link:
    import_module(name.partition(":")[0])
    return _links[name]


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_char_p)  # type: ignore[untyped-decorator]
def _resolve(name: bytes) -> int | None:
    try:
        return _find_link(name.decode()).address()
    except BaseException as error:  # Ctrl-C too, which ctypes would print and drop
        _failure.error = error
        return None


binding.add_symbol(_RESOLVER, ctypes.cast(_resolve, ctypes.c_void_p).value)


def kernel(function: Function) -> Function:
    """Compile `function` on first use, serial and free of the GIL, and cache it on disk."""
    if numba.config.DISABLE_JIT:
        return function
    dispatcher = _dispatcher(function, "")
    dispatcher._link = _Link(function)
    return cast(Function, dispatcher)


def inlined(function: Function) -> Function:
    """A small function of numbers or rows that is compiled into the kernels that call it."""
    return cast(Function, register_jitable(**_OPTIONS, forceinline=True)(function))


def fma(a: float, b: float, c: float) -> float:
    """a b + c with one rounding."""
    plain = a * b + c
    return float(Fraction(a) * Fraction(b) + Fraction(c)) if abs(plain) < 1e308 else plain


type_callable(fma)(lambda _context: lambda a, b, c: numba.float64(*[numba.float64] * 3))
lower_builtin(fma, *[numba.float64] * 3)(lambda _c, builder, _s, values: builder.fma(*values))
