"""What `msid data` prints: how the files were understood, column by column."""

from __future__ import annotations

import numpy as np
import pandas as pd

from msid.data.cells import brief
from msid.data.clock import show, spacing
from msid.data.headings import count


def overview(table: pd.DataFrame) -> str:
    table, attrs = pd.DataFrame(table), table.attrs
    names = [_printable(heading) for heading in table.columns]
    rows: list[tuple[str, ...]] = [("column", "holds", "values", "missing", "first", "last", "")]
    for name, heading in zip(names, table.columns, strict=True):
        rows.append((name, *_described(table[heading], heading in attrs.get("faults", ()))))
    widths = [max(len(row[j]) for row in rows) for j in range(len(rows[0]))]
    lines = [
        "  ".join(
            cell.rjust(width) if j in (2, 3) else cell.ljust(width)
            for j, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]
    notes = list(attrs.get("notes", ()))
    notes += [f"{name} is the column {old!r}." for name, old in attrs.get("renamed", {}).items()]
    notes += [f"{count(n)} {reason} left out." for reason, n in attrs.get("left_out", {}).items()]
    blocks = (attrs.get("understood", ()), lines, notes)
    return "\n\n".join("\n".join(block) for block in blocks if block)


def _printable(text: object) -> str:
    """Control characters in a file must not reach the terminal."""
    return str(text) if str(text).isprintable() else repr(text)


def _described(column: pd.Series, faulty: bool) -> tuple[str, ...]:
    known = column.dropna().to_numpy()
    sizes = f"{len(known):,}", f"{len(column) - len(known):,}"
    if not len(known):
        return "nothing", *sizes, "", "", ""
    if known.dtype.kind not in "fiuM":
        ends = (brief(str(cell), 24) for cell in (known[0], known[-1]))
        return "UNREADABLE" if faulty else "text", *sizes, *ends, ""
    if known.dtype.kind != "M":
        extent = f"from {show(known.min())} to {show(known.max())}"
        return "numbers", *sizes, show(known[0]), show(known[-1]), extent
    steps = np.diff(known.view(np.int64))
    facts = [spacing(known)]
    if (steps < 0).any():
        facts.append("newest first" if (steps <= 0).all() else "not in order")
    if repeated := len(known) - len(np.unique(known)):
        facts.append(f"{repeated:,} repeated")
    return "dates", *sizes, show(known[0]), show(known[-1]), ", ".join(facts)
