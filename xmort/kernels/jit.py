"""The decorator that compiles a kernel, through numba's public interface."""

import contextlib
import functools
import hashlib
import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload

_P = ParamSpec("_P")
_R = TypeVar("_R")
_OPTIONS: Any = {"nogil": True, "error_model": "numpy"}
_first_compilation = threading.Lock()


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile ``function`` on first use, without the GIL, and cache it on disk if possible.

    Kernels may call each other. Arithmetic is strict IEEE, and division by zero gives what NumPy
    gives. A strided or read-only array passed from Python is copied, so that one compiled version
    serves all: return results, or write them only to arrays made for the purpose.
    """
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    with contextlib.suppress(OSError):  # read it now: it may change before the first call
        _source_digest(inspect.getfile(function))
    dispatcher = None

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        nonlocal dispatcher
        args, kwargs = tuple(map(_plain, args)), {k: _plain(v) for k, v in kwargs.items()}
        try:
            dispatcher = dispatcher or _cached(cast(FunctionType, function))
            return dispatcher(*args, **kwargs)
        except Exception:
            # A damaged or unwritable cache can fail in any way. A fault of the kernel's own recurs.
            if dispatcher is not None and not dispatcher.stats.cache_path:
                raise
        _announce("the cache is unusable; NUMBA_CACHE_DIR can name a writable folder")
        if dispatcher is not None:
            with contextlib.suppress(OSError):
                dispatcher.recompile()  # empties its cache, for the next run to fill
        dispatcher = numba.njit(function, **_OPTIONS)
        return dispatcher(*args, **kwargs)

    # Inside another kernel, a call goes straight to the compiled function.
    overload(call, jit_options=_OPTIONS, strict=False)(lambda *args, **kwargs: function)
    return call


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not value.flags.carray:
        return np.array(value, order="C")
    return value


def _cached(function: FunctionType) -> Any:
    """numba notices changes in a function's own file only, so the name holds a digest of all."""
    ingredients = [numba.__version__, *sorted(set(_ingredients(function, set())))]
    stamp = hashlib.sha256(repr(ingredients).encode()).hexdigest()[:10]
    function.__qualname__ = f"{function.__name__}_{stamp}"
    dispatcher: Any = numba.njit(function, cache=True, **_OPTIONS)
    if not any(Path(dispatcher.stats.cache_path).glob(f"*{stamp}*")):
        _announce("later runs will use the cache")
    return dispatcher


def _announce(outlook: str) -> None:
    if _first_compilation.acquire(blocking=False):
        print(f"xmort: compiling numerical kernels ({outlook})", file=sys.stderr, flush=True)


def _ingredients(function: FunctionType, seen: set[FunctionType]) -> Iterator[str]:
    """The sources and constants that numba freezes into ``function``, from whichever file."""
    seen.add(function)
    yield _source_digest(inspect.getfile(function))
    for name in _global_names(function.__code__):
        value = function.__globals__.get(name)
        if isinstance(value, FunctionType) and (callee := inspect.unwrap(value)) not in seen:
            yield from _ingredients(callee, seen)
        elif isinstance(value, int | float | tuple | np.ndarray | np.generic):
            yield f"{name}={value.tolist() if isinstance(value, np.ndarray) else value}"


def _global_names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


@functools.cache
def _source_digest(path: str) -> str:
    with open(path, "rb") as source:
        return hashlib.file_digest(source, "sha256").hexdigest()
