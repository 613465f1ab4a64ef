"""The decorators for compiled kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])
NEWEST_TRIED = (0, 68)
"""`_QuickCache` leans on Numba's internals, so later versions keep their own cache."""


class _QuickCache(FunctionCache):
    """Loads a kernel without first importing all of Numba's compiler, which takes 0.4 seconds."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)
        with self._guard_against_spurious_io_errors():
            return self._load_overload(sig, target_context)


def kernel(function: F, **options: Any) -> F:
    """Compile with Numba on first use, and cache on disk wherever a folder is writable.

    Division by zero gives inf or NaN, which callers treat as a failed evaluation, so the only
    liberty taken with IEEE arithmetic is fused multiply-add. Kernels release the interpreter lock
    and may run in threads. Numba invalidates a cache entry by the kernel's own file alone: after
    editing a kernel that others call, delete the `__pycache__` folders.
    """
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    options["no_cfunc_wrapper"] = True
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return cast(F, numba.njit(**options)(function))
    if numba.version_info.short <= NEWEST_TRIED and hasattr(compiled, "_cache"):
        compiled._cache.__class__ = _QuickCache
    return cast(F, compiled)


def inner(function: F) -> F:
    """A kernel that neither makes nor returns an array, and so need not count references.

    The counting is atomic, and costs more than the arithmetic of a short loop.
    """
    return kernel(function, _nrt=False)
