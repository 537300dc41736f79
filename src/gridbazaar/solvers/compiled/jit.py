"""How kernels are compiled, and kept on disk between runs."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

_NOT_COMPILED = ("__init__", "blocks", "pack", "response", "threads")
_INTERNAL = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_REGROUP = {"reassoc", "nsz"}
log = logging.getLogger(__name__)


def kernel(function: Function) -> Function:
    """Compile a function that only kernels call. It makes no array, so it counts no references."""
    return cast(Function, numba.njit(_nrt=False, **_INTERNAL)(function))


def inlined(function: Function) -> Function:
    """A kernel that does so little at a time that handing it arrays would cost as much."""
    return cast(Function, numba.njit(_nrt=False, forceinline=True, **_INTERNAL)(function))


def reduction(function: Function) -> Function:
    """A kernel whose sums may be regrouped into vector workers, the same way on every call."""
    return cast(Function, numba.njit(_nrt=False, fastmath=_REGROUP, **_INTERNAL)(function))


def allocating(function: Function) -> Function:
    """A kernel that makes arrays."""
    return cast(Function, numba.njit(_nrt=True, **_INTERNAL)(function))


def entry_point(function: Function) -> Function:
    """Compile a function for Python to call, on any thread. It is cached with all that it calls."""
    # numba notices changes only in the function's own file, so the name stands for the rest.
    function.__qualname__ += f"_{_digest()}"
    options = {"error_model": "numpy", "nogil": True, "no_cfunc_wrapper": True}
    try:
        cached = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # Neither the package's folder nor the user's cache can be written.
        return cast(Function, numba.njit(**options)(function))
    tolerate_damage(cached)
    return cast(Function, cached)


def _digest() -> str:
    files = sorted(Path(__file__).parent.glob("*.py"))
    sources = (file.read_bytes() for file in files if file.stem not in _NOT_COMPILED)
    return hashlib.sha256(b"".join(sources)).hexdigest()[:12]


def tolerate_damage(entry_point: Any) -> None:
    """Make a kernel compile again where numba would raise on a cache file that it cannot read."""
    cache = entry_point._cache
    load = cache.load_overload

    def load_or_forget(*arguments: Any) -> Any:
        try:
            return _load_bare(cache, *arguments) or load(*arguments)
        except Exception:  # Unpickling and LLVM raise many kinds.
            log.warning("the compiled solvers in %s are damaged; compiling them", cache.cache_path)
            try:
                cache.flush()
            except OSError:
                cache.disable()
            return None

    cache.load_overload = load_or_forget


def _load_bare(cache: Any, signature: Any, context: Any) -> Any:
    """Load a kernel without numba's compiler, whose set-up takes a tenth of a small market's run.

    None if the kernel is not in the cache, or if numba no longer offers this way.
    """
    with suppress(AttributeError, ImportError, OSError, TypeError):
        from numba.core.runtime import rtsys

        rtsys.initialize(context)
        return cache._load_overload(signature, context)
    return None
