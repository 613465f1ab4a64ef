"""The decorators for compiled kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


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
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return cast(F, numba.njit(**options)(function))


def inner(function: F) -> F:
    """A kernel that neither makes nor returns an array, and so need not count references.

    The counting is atomic, and costs more than the arithmetic of a short loop.
    """
    return kernel(function, _nrt=False)
