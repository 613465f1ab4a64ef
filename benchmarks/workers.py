"""The time of many fits on one worker and on two.

    python -m benchmarks.workers

The start of the second process counts: it is ended before each measurement. Run this on a quiet
machine with at least two cores.
"""

import time
from collections.abc import Callable
from typing import Any

import msid
from msid import parallel
from msid.problems import dollar_pound


def multistart(workers: int) -> Any:
    return msid.fit(dollar_pound.problem(), workers=workers).starts


def bootstrap(workers: int) -> Any:
    fit = msid.fit(dollar_pound.linear(), starts=1, workers=workers)
    return fit.bootstrap("block", samples=60).estimates


def timed(work: Callable[[int], Any], workers: int) -> tuple[float, Any]:
    parallel.end_helpers()
    began = time.perf_counter()
    result = work(workers)
    return time.perf_counter() - began, result


def main() -> None:
    msid.fit(dollar_pound.linear(), starts=2, workers=1)  # imports, and kernels compiled
    print("| Work on the dollar/pound data | One worker, s | Two, s | Ratio | Same result |")
    print("|---|---|---|---|---|")
    for work in (multistart, bootstrap):
        (one, alone), (two, shared) = timed(work, 1), timed(work, 2)
        same = "yes" if alone.equals(shared) else "no"
        print(f"| {work.__name__} | {one:.1f} | {two:.1f} | {one / two:.2f} | {same} |", flush=True)


if __name__ == "__main__":
    main()
