"""Progress on stderr: a bar on a terminal, else a plain line now and then."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Progress = bool | Callable[[str, int, int | None], None]
"""A callable gets the name of the stage, the count of what is done, and the total if known."""
Tell = Callable[..., None]

QUIET = 2.0
"""Seconds between plain lines."""


@contextmanager
def stage(progress: Progress, label: str, total: int | None) -> Iterator[Tell]:
    """Yields `tell(done, remark="")`."""
    if callable(progress):
        yield lambda done, remark="": progress(label, done, total)
    elif not progress:
        yield lambda done, remark="": None
    elif sys.stderr.isatty():
        with _bar(label, total) as tell:
            yield tell
    else:
        yield _lines(label, total)


def _counted(done: int, total: int | None, remark: str) -> str:
    count = f"iteration {done}" if total is None else f"{done}/{total}"
    return f"{count}, {remark}" if remark else count


@contextmanager
def _bar(label: str, total: int | None) -> Iterator[Tell]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=24),
        progress.TextColumn("{task.fields[text]}", markup=False),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        refresh_per_second=5,
        redirect_stdout=False,
    ) as bar:
        task = bar.add_task(label, total=total, text="")
        yield lambda done, remark="": bar.update(
            task, completed=done, text=_counted(done, total, remark)
        )


def _lines(label: str, total: int | None) -> Tell:
    last = -QUIET - 1

    def tell(done: int, remark: str = "") -> None:
        nonlocal last
        if time.monotonic() - last > QUIET or done == total:
            last = time.monotonic()
            print(f"{label}: {_counted(done, total, remark)}", file=sys.stderr, flush=True)

    return tell
