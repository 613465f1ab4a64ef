"""From a table of quotes to deviations within a band, with an account of those that were not."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import msid


def _around(parity: float, percent: float) -> tuple[float, float]:
    return parity * np.exp(-percent / 100), parity * np.exp(percent / 100)


BANDS = {
    "hkd_per_usd": (7.75, 7.85),
    # The European Monetary System from 12 January 1987; the lira's band until 5 January 1990.
    "bef_per_dem": _around(20.6255, 2.25),
    "dkk_per_dem": _around(3.81443, 2.25),
    "frf_per_dem": _around(3.35386, 2.25),
    "nlg_per_dem": _around(1.12673, 2.25),
    "itl_per_dem": _around(720.699, 6.0),
}
FEWEST = 20


class Quotes(NamedTuple):
    data: msid.Data
    """With the output `e`: 100 times the log of the quote over the middle of the official band."""
    band: tuple[float, float]
    """Of `e`."""
    variance: float
    """Of the changes of `e`, per unit of time."""
    account: str
    crossed: bool


def prepare(
    data: Any, column: Any, band: Any, outside: str, margin: float, step: float | None
) -> Quotes:
    if outside not in ("drop", "widen"):
        raise msid.InputError(f"outside must be 'drop' or 'widen', not {outside!r}.")
    if not isinstance(margin, int | float) or not 1e-6 <= margin <= 1:
        raise msid.InputError(f"margin is a share of the band, such as 0.01, not {margin!r}.")
    given = msid.Data(data, step=step)
    column = _column(given) if column is None else column
    series = msid.Data(given, columns={"e": column}).match(["e"])
    column = series[0].headings["e"]
    low, high = _band(BANDS.get(str(column).lower()) if band is None else band, column)
    quotes = np.concatenate([one.values[one.measured] for one in series])
    below, above = int(np.sum(quotes <= low)), int(np.sum(quotes >= high))
    if np.sum((quotes > low) & (quotes < high)) < max(FEWEST, quotes.size / 2):
        raise msid.InputError(
            f"{quotes.size - below - above} of the {quotes.size} quotes of {column!r} lie inside "
            f"the band {low:g} to {high:g}; they run from {quotes.min():g} to {quotes.max():g}. "
            f"The model needs most of them there, and at least {FEWEST}. Check band and dates."
        )
    if low > 0 and outside == "widen" and quotes.min() <= 0:
        raise msid.InputError(f"No band can be widened to the quote {quotes.min():g}.")

    def deviation(quote: Any) -> Any:
        """A band that reaches zero is one of deviations already."""
        with np.errstate(all="ignore"):
            return 100 * np.log(quote / np.sqrt(low * high)) if low > 0 else quote

    account = f"All {quotes.size:,} quotes lie inside the band {low:g} to {high:g}."
    raw = pd.to_numeric(given.table[column], errors="coerce").to_numpy(dtype=float)
    e, edges = deviation(raw), np.array([deviation(low), deviation(high)])
    if below or above:
        touching = int(np.sum((quotes == low) | (quotes == high)))
        account = (
            f"{below + above} of {quotes.size:,} quotes are not inside the band {low:g} to "
            f"{high:g}: {touching} touch it, {int(np.sum(quotes < low))} lie below and "
            f"{int(np.sum(quotes > high))} above. "
        )
        if outside == "drop":
            e = np.where((raw > low) & (raw < high), e, np.nan)
            account += "They are dropped; outside='widen' would widen the band instead."
        else:
            wider = deviation(np.array([quotes.min(), quotes.max()]))
            wider += margin * (edges[1] - edges[0]) * np.array([-1, 1])
            edges = np.where([below, above], wider, edges)
            ends = np.sqrt(low * high) * np.exp(edges / 100) if low > 0 else edges
            account += (
                f"The band is widened to {ends[0]:.6g} to {ends[1]:.6g}; outside='drop' would "
                "drop them instead."
            )
    heading = "e" if "e" in given.table else f"deviation of {column}"
    table = given.table.assign(**{heading: e})
    kept = {key: getattr(given, key) for key in ("time", "step", "t0", "group", "first", "last")}
    unit = given.unit or ("year" if given.dated and given.step is None else None)
    ready = msid.Data(table, unit=unit, columns={"e": heading}, name=given.name, **kept)
    series = ready.match(["e"], distinct_times=True)
    squares = sum(np.sum(np.diff(one.values[one.measured]) ** 2) for one in series)
    if not squares > 0:
        raise msid.InputError(f"The quotes of {column!r} never change.")
    variance = float(squares / sum(np.ptp(one.times) for one in series))
    return Quotes(ready, (float(edges[0]), float(edges[1])), variance, account, below + above > 0)


def _column(given: msid.Data) -> Any:
    if "e" in given.columns:
        return given.columns["e"]
    skipped = {given.time, given.group, "t", "time", "date", "year"}
    numeric = [c for c in given.table.select_dtypes("number") if c not in skipped]
    named = [c for c in given.table if c == "e"] or [c for c in given.table if c in BANDS]
    if len(found := named or numeric) != 1:
        raise msid.InputError(
            "Say which column holds the quotes, with column= or --set column=NAME. The columns "
            f"are: {', '.join(map(str, given.table.columns))}."
        )
    return found[0]


def _band(band: Any, column: Any) -> tuple[float, float]:
    if band is None:
        raise msid.InputError(
            f"Give the band of {column!r} in the units of its quotes, as in band=(7.75, 7.85) or "
            f"--set band=7.75,7.85. It is known only for the columns {', '.join(BANDS)}."
        )
    try:
        low, high = np.array(band, dtype=float).reshape(2)
    except (TypeError, ValueError):
        low = high = np.nan
    if not -np.inf < low < high < np.inf:
        raise msid.InputError(f"band must be two numbers, the lower one first, not {band!r}.")
    return float(low), float(high)
