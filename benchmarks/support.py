"""Measuring, and printing Markdown tables."""

import json
import math
import resource
import time
from collections.abc import Callable, Iterable
from typing import Any


def seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The least processor time of several runs; of fewer once they have taken two seconds."""
    best, first = math.inf, time.process_time()
    for _ in range(repeats):
        began = time.process_time()
        work()
        best = min(best, time.process_time() - began)
        if time.process_time() - first > 2:
            break
    return best


def report(**figures: Any) -> None:
    """A child process's last line: its figures and its peak memory in megabytes."""
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print("\n" + json.dumps({**figures, "memory": memory}), flush=True)


def heading(*names: str) -> None:
    print()
    row(names)
    print("|---" * len(names) + "|", flush=True)


def row(cells: Iterable[Any]) -> None:
    shown = (
        (f"{cell:,.0f}" if abs(cell) >= 100 else f"{cell:.3g}") if isinstance(cell, float) else cell
        for cell in cells
    )
    print("| " + " | ".join(map(str, shown)) + " |", flush=True)
