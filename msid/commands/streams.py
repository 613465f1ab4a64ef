"""Keeping stdout for the result alone, and checking `--out` before the work."""

from __future__ import annotations

import json
import math
import os
import sys
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from pathlib import Path
from typing import Any, TextIO

from msid.errors import InputError


@contextmanager
def reserved_stdout() -> Iterator[Callable[[str], None]]:
    """Send all that is printed to stderr, also from C and from workers.

    Yields `emit(text)`, which alone reaches the real stdout.
    """
    target = sys.stdout
    with ExitStack() as stack:
        if _descriptor(target) == 1 and _descriptor(sys.stderr) == 2:
            original = target
            original.flush()
            saved = os.dup(1)
            stack.callback(os.close, saved)
            stack.callback(os.dup2, saved, 1)
            stack.callback(original.flush)  # what was written to sys.__stdout__
            os.dup2(2, 1)
            target = open(saved, "w", encoding=original.encoding, closefd=False)  # noqa: SIM115
            stack.callback(_close, target)
        stack.enter_context(redirect_stdout(sys.stderr))
        yield lambda text: say(text, target)


def say(text: str, stream: TextIO | None) -> None:
    """Print in whatever encoding the stream has. A reader that has left is no error."""
    if stream is not None:
        encoding = stream.encoding or "utf-8"
        with suppress(BrokenPipeError):
            stream.write(text.encode(encoding, "backslashreplace").decode(encoding) + "\n")
            stream.flush()


def close_stdout() -> None:
    """At the end of the process: buffers of C and exit handlers must not add to the result."""
    with suppress(OSError, ValueError, AttributeError):
        sys.stdout.flush()
    with suppress(OSError):
        os.dup2(2, 1)


def strict_json(content: Any) -> str:
    """JSON that any parser reads: null stands for NaN and the infinities."""
    return json.dumps(_plain(content), indent=2, allow_nan=False)


def writable(folder: Path) -> Path:
    """Make the folder, and prove that a file can be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b"0")
    except FileExistsError:
        raise InputError(f"--out {str(folder)!r} is a file, not a folder.") from None
    except OSError as error:
        raise InputError(f"--out {str(folder)!r} cannot be written: {error.strerror}.") from None
    return folder


def _plain(content: Any) -> Any:
    if isinstance(content, Mapping) or hasattr(content, "items"):
        return {str(key): _plain(value) for key, value in content.items()}
    if hasattr(content, "tolist"):
        content = content.tolist()
    if isinstance(content, list | tuple):
        return [_plain(value) for value in content]
    if isinstance(content, float):
        return content if math.isfinite(content) else None
    return content if isinstance(content, int | None) else str(content)


def _descriptor(stream: Any) -> int | None:
    try:
        return stream.fileno()
    except (AttributeError, OSError, ValueError):
        return None


def _close(stream: TextIO) -> None:
    with suppress(BrokenPipeError):
        stream.close()
