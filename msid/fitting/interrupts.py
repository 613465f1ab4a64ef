"""Ctrl-C that is not lost.

Compiled code may swallow a KeyboardInterrupt, or turn it into another error that would pass for a
failed step. So the signal also sets a flag, which is looked at between iterations and tasks.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_pressed = threading.Event()


def check(_: Any = None) -> None:
    if _pressed.is_set() and threading.current_thread() is threading.main_thread():
        raise KeyboardInterrupt


@contextmanager
def noticed() -> Iterator[None]:
    """Within this, any error that follows Ctrl-C comes out as a KeyboardInterrupt."""

    def press(*_: Any) -> None:
        _pressed.set()
        raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, press)
    try:
        yield
    except Exception:
        check()
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _pressed.clear()
