"""What the summary, the Jupyter table and the page say about a fit, apart from how it looks."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from msid.arrays import Array
from msid.inference.intervals import estimates, percentiles, wald
from msid.inference.record import Record
from msid.report.text import (
    ABSENT,
    Sheet,
    beside,
    count,
    number,
    on_log_scale,
    percent,
    printable,
    sheet,
)

STRONG = 0.95
"""Correlations from this size on are listed."""


def heading(record: Record) -> str:
    return printable(record.title or f"Fit by {record.method}")


def figures(record: Record) -> list[tuple[str, str]]:
    """The labelled numbers at the top; those that do not exist are left out."""
    experiments = len(np.unique(record.series))
    metrics = record.metrics
    found = {
        "Observations": record.observations or None,
        "Experiments": experiments if experiments > 1 else None,
        "Free parameters": record.free if record.observations else None,
        "Residual dof": record.residual_dof,
        "Iterations": record.iterations,
        "Starts": len(record.starts) if len(record.starts) > 1 else None,
        "Seed": record.options.get("seed") if len(record.starts) > 1 else None,
        "Weighted RSS": record.rss,
        "Common factor": record.common_factor,
        "Log-likelihood": on_log_scale(record.loglik),
        "AIC": on_log_scale(record.aic),
        "BIC": on_log_scale(record.bic),
        "RMSE": metrics.get("rmse"),
        "Relative RMSE": metrics.get("relative_rmse"),
        "MAPE (%)": metrics.get("mape"),
        **record.figures,
    }
    pairs = [(printable(k), v if isinstance(v, str) else number(v)) for k, v in found.items()]
    return [("Method", record.method), *(pair for pair in pairs if pair[1] != ABSENT)]


def estimate_sheet(record: Record, level: float, limit: int) -> Sheet:
    """Parameters and derived quantities; beyond `limit` rows, families are shortened."""
    values, errors = estimates(record), record.covariance.errors
    blocks = [(errors, wald(record, level).to_numpy())]
    ends = [f"[{(1 - level) / 2:.6g}", f"{(1 + level) / 2:.6g}]"]
    header = ["", "estimate" if record.converged else "last value", "std err", *ends]
    remarks = []
    if record.autocorrelated and record.robust is not None:
        blocks.append((record.robust.errors, wald(record, level, record.robust).to_numpy()))
        header += ["robust err", *ends]
        remarks.append(
            f"The robust errors are Newey and West's, with {count(record.lags, 'lag')}. The "
            "residuals are autocorrelated, so prefer them and the intervals to their right."
        )
    if not record.converged:
        remarks.append("The fit did not converge: these are the values at which it stopped.")
    shown, left_out = _shortened(values, limit)
    rows = []
    for i in shown:
        row = [printable(values.index[i]), beside(values.iloc[i], errors[i])]
        for error, interval in blocks:
            known = 0 < error[i] < np.inf
            row += [beside(error[i], error[i], 3) if known else ABSENT]
            row += [beside(end, error[i], 1) if known else ABSENT for end in interval[i]]
        rows.append([*row, why_no_error(record, values.index[i], errors[i])])
    if crossing := _crossing(record, blocks[-1][1]):
        remarks.append(
            f"An interval crosses a bound for {some(crossing, 5)}, so the "
            "linearisation fails on that side: use a profile."
        )
    numeric = [False, *[True] * (len(header) - 1), False]
    derived = sum(i < len(record.params) for i in shown) if len(record.derived) else None
    return Sheet([*header, ""], rows, numeric, "Estimates", (*left_out, *remarks), derived)


def further_intervals(record: Record, level: float) -> dict[str, pd.DataFrame]:
    """`lower`, `upper` and `level` by the profiles and by each bootstrap that the record holds."""
    found = {}
    if record.profiles:
        rows = [(one.lower, one.upper, one.level) for one in record.profiles.values()]
        found["profile"] = pd.DataFrame(rows, list(record.profiles), ["lower", "upper", "level"])
    for one in record.bootstraps:
        ends = percentiles(record, one, level).drop(index=list(record.fixed), errors="ignore")
        found[f"{one.kind}_bootstrap"] = ends.assign(level=level)
    return found


def estimate_table(record: Record, level: float) -> pd.DataFrame:
    """All estimates, errors and intervals as numbers, empty where they do not exist."""
    columns = {"estimate": estimates(record)}
    for prefix, covariance in (("", record.covariance), ("robust_", record.robust)):
        if covariance is not None:
            known = np.isfinite(covariance.errors) & (covariance.errors > 0)
            ends = wald(record, level, covariance)
            block = {"stderr": covariance.stderr, "lower": ends["lower"], "upper": ends["upper"]}
            columns |= {prefix + name: column.where(known) for name, column in block.items()}
    for method, ends in further_intervals(record, level).items():
        columns |= {f"{method}_{end}": ends[end] for end in ("lower", "upper")}
    table = pd.DataFrame(columns, index=columns["estimate"].index).rename_axis("name")
    remarks = [
        why_no_error(record, name, error) for name, error in record.covariance.stderr.items()
    ]
    return table.assign(derived=np.arange(len(table)) >= len(record.params), remark=remarks)


def further_sheets(record: Record, level: float, limit: int, weak: float = 0.0) -> list[Sheet]:
    """The other tables, each cut to `limit` rows; those with no rows are left out.

    A direction is listed if its relative error exceeds `weak`.
    """
    sheets = [
        *_interval_sheets(record, level, limit),
        _weak_sheet(record, weak),
        _correlation_sheet(record),
        _check_sheet(record, limit),
        _optima_sheet(record, limit // 6),
    ]
    return [one for one in sheets if one.rows]


def notes(record: Record) -> list[str]:
    found = list(record.notes)
    if record.active:
        found.append(f"Active constraints: {some(list(dict.fromkeys(record.active)), 10)}.")
    return found


def some(names: Sequence[str], limit: int) -> str:
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more


def at_most(sentences: Sequence[str], limit: int) -> list[str]:
    more = len(sentences) - limit
    return list(sentences) if more <= 1 else [*sentences[:limit], f"And {more} more."]


def why_no_error(record: Record, name: str, error: float) -> str:
    """A few words on a quantity that has no finite, positive error; else nothing."""
    if name in record.fixed:
        return "fixed"
    if name in record.at_bound:
        return f"at {record.at_bound[name]} bound"
    if error == 0:
        return "held by constraints" if name in record.params else "constant"
    return "not identified" if error == np.inf else ""


def _crossing(record: Record, intervals: Array) -> list[str]:
    lower, upper = intervals[: len(record.params)].T
    beyond = (lower < record.bounds["lower"]) | (upper > record.bounds["upper"])
    return list(record.params.index[beyond & np.isfinite(lower)])


def _shortened(values: pd.Series, limit: int) -> tuple[list[int], list[str]]:
    """The rows to show, and sentences on the rest of each family such as `k[1]`, `k[2]`, ..."""
    families = defaultdict(list)
    for i, name in enumerate(values.index):
        families[name.partition("[")[0] if name.endswith("]") else i].append(i)
    shown, remarks = [], []
    for family, rows in families.items():
        if len(values) > limit and len(rows) > 6:
            low, middle, high = values.iloc[rows].quantile([0, 0.5, 1])
            remarks.append(
                f"{family} has {len(rows)} values, from {number(low, 4)} to {number(high, 4)} with "
                f"the median {number(middle, 4)}. All are in fit.params and in the JSON."
            )
            rows = rows[:3]
        shown += rows
    return sorted(shown), remarks


def _interval_sheets(record: Record, level: float, limit: int) -> Iterator[Sheet]:
    values, errors = estimates(record), record.covariance.stderr
    refits = {f"{one.kind}_bootstrap": one for one in record.bootstraps}
    for method, ends in further_intervals(record, level).items():
        header = ["", "estimate", "lower", "upper", "level"]
        rows = [
            [printable(name)]
            + [beside(value, errors[name]) for value in (values[name], lower, upper)]
            + [percent(own)]
            for name, lower, upper, own in ends.iloc[:limit].itertuples()
        ]
        title, remarks = (
            "Profile intervals",
            [f"And {len(ends) - limit} more."] * (len(ends) > limit),
        )
        if one := refits.get(method):
            title = f"Intervals of the {one.kind} bootstrap"
            remarks.append(f"{len(one.estimates)} of {one.samples} refits converged.")
        yield Sheet(header, rows, [False, *[True] * 4], title, tuple(remarks))


def _weak_sheet(record: Record, least: float) -> Sheet:
    weak = record.weak_directions[record.weak_directions["error"] > least].iloc[:10]
    rows = []
    for combination, error in zip(weak["combination"], weak["error"], strict=True):
        first, *terms = re.split(r" (?=[+-] \d|and \d+ more)", printable(combination))
        rows.append(["not determined" if error == np.inf else number(error, 3), first])
        for term in terms:
            if len(rows[-1][1]) + len(term) > 62:
                rows.append(["", term])
            else:
                rows[-1][1] += f" {term}"
    return Sheet(["std err", "combination"], rows, [False, False], "Weakest directions")


def _correlation_sheet(record: Record) -> Sheet:
    errors = record.stderr
    names = list(errors.index[np.isfinite(errors) & (errors > 0)][:200])
    scales = errors[names].to_numpy()
    matrix = np.triu(record.covariance.matrix(names) / np.outer(scales, scales), 1)
    pairs = sorted(np.argwhere(np.abs(matrix) >= STRONG), key=lambda at: -abs(matrix[*at]))
    rows = [[printable(names[i]), printable(names[j]), f"{matrix[i, j]:.4f}"] for i, j in pairs[:8]]
    more = (f"And {count(len(pairs) - 8, 'more pair')}.",) * (len(pairs) > 8)
    title = f"Correlations of {STRONG} or more in size"
    return Sheet(["", "", "correlation"], rows, [False, False, True], title, more)


def _check_sheet(record: Record, limit: int) -> Sheet:
    checks = record.checks
    frame = pd.DataFrame(
        {
            "check": checks["check"],
            "output": checks["output"],
            "statistic": [number(value, 4) for value in checks["statistic"]],
            "p-value": ["<0.0001" if p < 1e-4 else _fixed(p) for p in checks["p_value"]],
            "result": ["passed" if passed else "FAILED" for passed in checks["passed"]],
        }
    )
    if len(set(checks["output"]) - {""}) < 2:
        del frame["output"]
    if len(frame) > limit:
        frame = frame.sort_values("result", kind="stable")
    found = sheet(frame.reset_index(drop=True), "Residual checks", limit)
    return replace(found, numeric=[name == "statistic" for name in frame.columns])


def _fixed(value: float) -> str:
    return ABSENT if np.isnan(value) else f"{value:.4f}"


def _optima_sheet(record: Record, limit: int) -> Sheet:
    optima = record.optima.iloc[: None if len(record.starts) > 1 else 0, :2]
    title = f"Distinct optima of {len(record.starts)} starts"
    costs = [on_log_scale(cost) for cost in optima.iloc[:, 0]]
    table = pd.DataFrame({"cost": costs, "found": optima.iloc[:, 1]}).rename_axis("optimum")
    return replace(sheet(table, title, limit), numeric=[False, True, True])
