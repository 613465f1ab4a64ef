"""The decorator for compiled kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile with Numba on first use, and cache on disk wherever a folder is writable.

    Division by zero gives inf or NaN, which callers treat as a failed evaluation, so the only
    liberty taken with IEEE arithmetic is fused multiply-add. Kernels release the interpreter lock
    and may run in threads. Numba invalidates a cache entry by the kernel's own file alone: after
    editing a kernel that others call, delete the `__pycache__` folders.
    """
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return cast(F, numba.njit(**options)(function))
