"""The summary of a fit as text."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import zip_longest

import pandas as pd

from msid.inference.quantiles import checked_level
from msid.inference.record import Record
from msid.report import contents
from msid.report.text import WIDTH, Sheet, paragraph, printable, sheet, table, width

ROWS = 60
"""A table of estimates that is longer has its per-experiment families shortened."""
WEAK = 0.25
"""The relative error from which a combination of parameters is worth the reader's time."""


def summary(record: Record, level: float = 0.95) -> str:
    """The fit's figures, the estimates, the checks, and last the warnings."""
    level = checked_level(level)
    estimates = contents.estimate_sheet(record, level, ROWS)
    header, *body = table(estimates).split("\n")
    columns = min(max(WIDTH, width(header)), 110)
    if estimates.derived is not None:
        body.insert(estimates.derived, "derived ".ljust(columns, "-"))
    lines = [
        contents.heading(record).center(columns).rstrip(),
        "=" * columns,
        paragraph(record.status, columns=columns),
        "-" * columns,
        *_two_columns(contents.figures(record), columns),
        "=" * columns,
        header,
        "-" * columns,
        *body,
        "=" * columns,
        *(paragraph(remark, columns=columns) for remark in estimates.remarks),
    ]
    for title, text in _sections(record, level, columns):
        lines += ["", title, "-" * min(width(title), columns), text]
    return "\n".join(lines)


def _two_columns(pairs: list[tuple[str, str]], columns: int) -> list[str]:
    room = (columns - 4) // 2
    cells = [f"{label}: {value.rjust(room - width(label) - 2)}" for label, value in pairs]
    half = (len(cells) + 1) // 2
    rows = zip_longest(cells[:half], cells[half:], fillvalue="")
    return [f"{left}    {right}".rstrip() for left, right in rows]


def _sections(record: Record, level: float, columns: int) -> Iterator[tuple[str, str]]:
    def tabulated(one: Sheet) -> str:
        return "\n".join([table(one), *one.remarks])

    for one in contents.further_sheets(record, level, ROWS // 2, WEAK):
        yield one.title, tabulated(one)
    notes, unseen = contents.notes(record), []
    for title, exhibit in record.exhibits.items():
        if isinstance(exhibit, str):
            lines = (printable(line.expandtabs()) for line in exhibit.splitlines())
            prose = (line if "  " in line else paragraph(line, columns=columns) for line in lines)
            yield printable(title), "\n".join(prose)
        elif isinstance(exhibit, pd.DataFrame) and len(exhibit) <= 30 and exhibit.shape[1] <= 12:
            yield printable(title), tabulated(sheet(exhibit))
        else:
            unseen.append(title)
    if unseen:
        notes.append(f"In fit.exhibits and in the files of --out: {contents.some(unseen, 8)}.")
    for title, sentences in (("Notes", notes), ("Warnings", record.warnings)):
        if sentences:
            shown = contents.at_most(sentences, 20)
            yield title, "\n".join(paragraph(sentence, "* ", columns) for sentence in shown)
