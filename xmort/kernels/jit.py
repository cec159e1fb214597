"""The decorator that compiles a kernel with numba."""

import contextlib
import functools
import hashlib
import inspect
import sys
import threading
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType
from typing import Any, ParamSpec, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, NullCache

_P = ParamSpec("_P")
_R = TypeVar("_R")
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_first_compilation = threading.Lock()


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Compile ``function`` on first use, without the GIL, and cache it on disk if possible.

    Kernels may call each other. Arithmetic is strict IEEE, and division by zero gives what NumPy
    gives. A strided or read-only array passed from Python is copied, so that one compiled version
    serves all: return results, or write them only to arrays made for the purpose.
    """
    return cast(Callable[_P, _R], _Kernel(cast(FunctionType, function)))


class _Kernel:
    def __init__(self, function: FunctionType) -> None:
        functools.update_wrapper(self, function)
        self.function = function
        with contextlib.suppress(OSError):  # read it now: it may change before the first call
            _source_digest(inspect.getfile(function))

    @functools.cached_property
    def dispatcher(self) -> Any:
        dispatcher: Any = numba.njit(self.function, **_OPTIONS)
        if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
            try:
                dispatcher._cache = _DiskCache(self.function)
            except (RuntimeError, OSError):  # nowhere is writable
                dispatcher._cache = _NoCache()
        return dispatcher

    @property
    def _numba_type_(self) -> Any:
        """How numba sees this object inside another kernel."""
        return numba.typeof(self.dispatcher)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.dispatcher(*map(_plain, args), **{k: _plain(v) for k, v in kwargs.items()})

    def __reduce__(self) -> str:
        return self.function.__qualname__


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray) and not value.flags.carray:
        return np.array(value, order="C")
    return value


class _NoCache(NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _announce("there is no writable folder to cache them in; set NUMBA_CACHE_DIR to one")


class _DiskCache(FunctionCache):
    """numba's cache, but stale when a callee changes, and never the cause of a failure."""

    def __init__(self, function: FunctionType) -> None:
        super().__init__(function)
        ingredients = sorted(set(_ingredients(function, set())))
        self._cache_file._source_stamp = hashlib.sha256(repr(ingredients).encode()).hexdigest()

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            compiled = super().load_overload(sig, target_context)
        except Exception:  # a damaged file can fail to unpickle in any way
            compiled = None
            with contextlib.suppress(OSError):
                self.flush()
        if compiled is None:
            _announce("later runs will use the cache")
        return compiled

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):
            super().save_overload(sig, data)


def _announce(outlook: str) -> None:
    if _first_compilation.acquire(blocking=False):
        print(f"xmort: compiling numerical kernels ({outlook})", file=sys.stderr, flush=True)


def _ingredients(function: FunctionType, seen: set[FunctionType]) -> Iterator[str]:
    """The sources and constants that numba freezes into ``function``, from whichever file."""
    seen.add(function)
    yield _source_digest(inspect.getfile(function))
    for name in _global_names(function.__code__):
        value = function.__globals__.get(name)
        callee = value.function if isinstance(value, _Kernel) else value
        if isinstance(callee, FunctionType) and callee not in seen:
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
