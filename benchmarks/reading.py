"""Reading files, as a ratio to `pandas.read_csv`, and how time and memory grow with the rows.

    python -m benchmarks.reading

pandas is given the separator and the decimal mark, and leaves the dates as text; `read_table` finds
both and reads the dates. Times are the best of several runs, in seconds on the clock, since
pandas may use several cores.
"""

import re
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import msid

ROWS = 1_000_000


def seconds(work: Callable[[], Any], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def megabytes(work: Callable[[], Any]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def written(path: Path, rows: int, dated: bool, form: str = "{:.4f}") -> Path:
    """A time and three columns of numbers."""
    when = np.arange(rows)
    if dated:
        when = np.datetime_as_string(np.datetime64("1975-01-01T00:00:00") + 3600 * when)
    values = np.random.default_rng(0).normal(5, 2, (3, rows)).tolist()
    line = ",".join(["{}", form, form, form]) + "\n"
    path.write_text("time,a,b,c\n" + "".join(map(line.format, when.tolist(), *values)))
    return path


def against_pandas(folder: Path) -> None:
    dated = written(folder / "dated.csv", ROWS, dated=True)
    german = folder / "german.csv"
    german.write_text(dated.read_text().translate(str.maketrans(",.", ";,")), newline="\r\n")
    stamped = folder / "stamped.csv"
    stamped.write_text(re.sub(r"(\d{4})-0?(\d+)-0?(\d+)T", r"\3/\2/\1 ", dated.read_text()))
    cases: dict[str, tuple[Path, dict[str, str]]] = {
        "numbers": (written(folder / "plain.csv", ROWS, dated=False), {}),
        "numbers of 17 digits": (written(folder / "long.csv", ROWS, False, "{!r}"), {}),
        "ISO dates and numbers": (dated, {}),
        "day-first dates and numbers": (stamped, {}),
        "ISO dates, semicolons, decimal commas": (german, {"sep": ";", "decimal": ","}),
    }
    print(f"| {ROWS:,} rows, 4 columns | read_table | read_csv | Ratio |\n|---|---|---|---|")
    for name, (path, options) in cases.items():
        ours = seconds(partial(msid.read_table, path))
        theirs = seconds(partial(pd.read_csv, path, **options))
        print(f"| {name} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f} |")


def growth(folder: Path) -> None:
    print("\n| File | Rows | Seconds | Peak MB |\n|---|---|---|---|")
    for name, form, most in (("clean", "{:.4f}", ROWS), ("with currency signs", "${:.4f}", 50_000)):
        for rows in (most // 10, most):
            work = partial(msid.read_table, written(folder / "grown.csv", rows, True, form))
            print(f"| {name} | {rows:,} | {seconds(work, 2):.3f} | {megabytes(work):.0f} |")


def matching() -> None:
    print("\n| Data and match, 10 rows a group | Milliseconds |\n|---|---|")
    for groups in (1, 100, 1000, 10_000):
        table = pd.DataFrame({"id": np.arange(groups).repeat(10), "x": 1.0})
        table["t"] = np.tile(np.arange(10.0), groups)

        def work(table: pd.DataFrame = table) -> None:
            msid.Data(table, time="t", group="id").match(["x"])

        print(f"| {groups:,} groups | {1000 * seconds(work):.1f} |")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        against_pandas(Path(folder))
        growth(Path(folder))
    matching()


if __name__ == "__main__":
    main()
