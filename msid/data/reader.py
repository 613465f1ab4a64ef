"""The one file reader. Each step has its own module, in this order:

source (bytes), encoding (text), dialect or workbook (a grid of cells), layout (the table within
it), columns (numbers and dates). bulk takes a short cut through the last three.
"""

from __future__ import annotations

import io
import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from msid.data import bulk, columns, dialect, encoding, layout, limits, source
from msid.data.cells import Grid
from msid.data.headings import count
from msid.data.numerals import MARK_NAMES
from msid.data.options import SEPARATORS, Reading, option
from msid.errors import InputError


def read_table(
    path: str | os.PathLike,
    *,
    sheet: str | int | None = None,
    decimal: str | None = None,
    dates: str | None = None,
    century: int | None = None,
    encoding: str | None = None,
    missing: str | float | Iterable[str | float] = (),
    separator: str | None = None,
    header: int | None = None,
    pad: bool = False,
    text: str | Iterable[str] = (),
) -> pd.DataFrame:
    """The table in a text file, workbook or Parquet file: numbers as numbers, dates as dates.

    The rows keep the order of the file. `attrs["notes"]` says what was assumed or left out. The
    keywords are needed only where a file is ambiguous, and the error then names the one to give.

    Args:
        path: The file, which may be packed with zip or gzip.
        sheet: The name of a sheet, or its number from 1.
        decimal: The decimal mark, "." or ",".
        dates: The order within a date such as 01/02/03: "dmy", "mdy" or "ymd".
        century: The century in which two-digit years begin, such as 1900.
        encoding: Of text without a byte-order mark, such as "cp1250".
        missing: Further marks of a missing value, such as "x" or -999.
        separator: One sign, "tab", or "space" for aligned columns.
        header: The line of the headings, from 1; 0 if there are none.
        pad: Whether a short row lacks its last cells.
        text: The headings of columns that stay text.
    """
    how = Reading.checked(
        sheet=sheet,
        decimal=decimal,
        dates=dates,
        century=century,
        encoding=encoding,
        missing=missing,
        separator=separator,
        header=header,
        pad=pad,
        text=text,
    )
    # A module may pass on the table that the command line has read for it.
    table = pd.DataFrame(path, copy=True) if isinstance(path, pd.DataFrame) else read(path, how)
    table.attrs = dict(getattr(path, "attrs", table.attrs))
    for message in table.attrs.pop("faults", {}).values():
        raise InputError(message)
    return table


def read(path: str | os.PathLike, how: Reading) -> pd.DataFrame:
    """Like `read_table`, but a column that cannot be read stays text, and is listed as a fault."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_table takes the path of a file, not {type(path).__name__}.")
    file = Path(os.path.expanduser(os.fsdecode(path)))
    long = how.encoding is None and source.is_long_file(file, bulk.LONG)
    if long and (quick := bulk.read(file, file.name, how)):
        return _table(*quick, how, f"utf-8 text, {_separation(quick[0])}")
    form, raw = source.content(file)
    if form == "parquet":
        return _parquet(raw, file.name)
    if form == "workbook":
        from msid.data import workbook

        return _table(*workbook.table(raw, file.name, how), None, how, "a workbook")
    text, codec = encoding.decode(raw, file.name, how.encoding)
    del raw
    dialect.check_size(text, file.name)
    quick = (
        bulk.read(text.encode(errors="replace"), file.name, how) if len(text) > bulk.LONG else None
    )
    if quick is None:
        grid = dialect.split(text, file.name, how)
        quick = grid, layout.find(grid, how), []
    table = _table(*quick, how, f"{codec} text, {_separation(quick[0])}")
    if how.encoding is None and not codec.startswith("utf") and not "".join(table).isascii():
        table.attrs["notes"].append(
            f"{file.name} was read as {codec}; if a heading looks wrong, name the encoding, "
            f"as in {option('encoding', 'cp1250')}."
        )
    return table


def _separation(grid: Grid) -> str:
    names = {sign: f"{name}s between the columns" for name, sign in SEPARATORS.items()}
    return (names | {"\n": "one column"}).get(str(grid.separator), f"split at {grid.separator!r}")


def _table(
    grid: Grid, found: layout.Layout, read: list[columns.Column] | None, how: Reading, form: str
) -> pd.DataFrame:
    read = read or [
        columns.sort(heading, cells, how)
        for heading, cells in zip(found.headings, zip(*found.rows, strict=True), strict=True)
    ]
    columns.settle(read, how, grid.separator)
    table = columns.frame(read, grid.name, lambda row: grid.place(found.lines[row]))
    marks = how.decimal or sorted({mark for column in read for mark in column.marks})
    facts = [form, *(f"decimal {MARK_NAMES[mark]}" for mark in marks if grid.separator)]
    headings = f"Headings in {grid.noun} {found.header}" if found.header else "No headings"
    table.attrs["notes"] = found.notes + table.attrs["notes"]
    table.attrs["understood"] = [
        f"{grid.name}: {', '.join(facts)}. {headings}; {count(len(table))} of data in "
        f"{grid.noun}s {found.lines[0]} to {found.lines[-1]}."
    ]
    return table


def _parquet(raw: bytes, name: str) -> pd.DataFrame:
    try:
        import pyarrow.parquet as parquet
    except ImportError:
        raise InputError(
            f"{name} is a Parquet file, which needs pyarrow: pip install pyarrow (the extra "
            '"parquet" of msid-shooting).'
        ) from None
    from msid.data.table import as_frame

    try:
        file = parquet.ParquetFile(io.BytesIO(raw))
        stated = file.metadata
        limits.check(name, stated.num_columns, "columns")
        limits.check(name, stated.num_rows * stated.num_columns, "cells")
        size = sum(stated.row_group(k).total_byte_size for k in range(stated.num_row_groups))
        limits.check(name, size, "bytes when unpacked")
        table = file.read(use_pandas_metadata=True).to_pandas(date_as_object=False)
    except InputError:
        raise
    except Exception as error:  # pyarrow has no one class for a damaged file.
        raise InputError(f"{name} is damaged, and cannot be read as Parquet: {error}") from None
    if table.empty:
        raise InputError(f"{name} is empty: it has no rows of data.")
    table.attrs = {"understood": [f"{name}: Parquet; {count(len(table))} of data."]}
    return as_frame(table)
