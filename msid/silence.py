"""Hold back output or warnings, in code that the threads of a Dask worker may run at once.

The streams and the warning filters belong to the process. Threads that each saved and restored
them could leave them silenced for good, so the first to come silences and the last to go restores.
"""

from __future__ import annotations

import io
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import (
    AbstractContextManager,
    ExitStack,
    contextmanager,
    redirect_stderr,
    redirect_stdout,
)
from typing import Any


class _Shared:
    def __init__(self, *makers: Callable[[], AbstractContextManager[Any]]) -> None:
        self._makers, self._stack = makers, ExitStack()
        self._lock, self._inside = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                for make in self._makers:
                    self._stack.enter_context(make())
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._stack.close()


no_output = _Shared(lambda: redirect_stdout(io.StringIO()), lambda: redirect_stderr(io.StringIO()))
_saved_filters = _Shared(warnings.catch_warnings)


@contextmanager
def no_warnings(category: type[Warning] = Warning) -> Iterator[None]:
    with _saved_filters:
        warnings.simplefilter("ignore", category)
        yield
