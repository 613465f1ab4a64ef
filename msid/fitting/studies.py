"""The methods of a fit that refit it. Their results join the fit, and are saved with it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, overload

import pandas as pd

from msid.errors import InputError
from msid.fitting import arguments
from msid.fitting.fields import Fields
from msid.fitting.runner import Resources, Runner
from msid.inference import bootstrap, intervals, profiles
from msid.inference.quantiles import checked_level
from msid.inference.record import Bootstrap, Contour, Profile
from msid.inference.refits import Base
from msid.parallel import checked_workers

SAMPLES = 399


class Studies(Fields):
    _resources: Resources
    _seconds: float

    @overload
    def profile(self, names: str, level: float = ..., **how: Any) -> Profile: ...  # type: ignore[overload-overlap]
    @overload
    def profile(
        self, names: Sequence[str] | None = ..., level: float = ..., **how: Any
    ) -> dict[str, Profile]: ...
    def profile(self, names: Any = None, level: float = 0.95, **how: Any) -> Any:
        """The profile of one parameter, or a dict of those of a list; by default all free ones.

        `how` may set `workers`, `scheduler`, `checkpoint` and `progress` anew, as in `fit`.
        """
        level, kept = checked_level(level), self._known.profiles
        wanted = self._free_names(names)
        missing = [name for name in wanted if name not in kept or kept[name].level != level]
        resources = self._resources_with(how)
        if missing:
            base, many = self._refits("a profile", resources, 8)
            found = profiles.profiles(base, many, self._known.covariance, missing, level)
            kept |= zip(missing, found, strict=True)
        return kept[names] if isinstance(names, str) else {name: kept[name] for name in wanted}

    def contour(self, names: Sequence[str], level: float = 0.95, **how: Any) -> Contour:
        """The exact joint region of two parameters; plots draw it over their ellipse."""
        level, pair = checked_level(level), tuple(self._free_names(names))
        if len(pair) != 2:
            raise InputError(f"A contour needs the names of two parameters, not {names!r}.")
        resources = self._resources_with(how)
        for kept in self._known.contours:
            if kept.level == level and set(kept.names) == set(pair):
                turned = replace(kept, names=kept.names[::-1], points=kept.points[:, ::-1])
                return kept if kept.names == pair else turned
        base, many = self._refits("a contour", resources, 6)
        found = profiles.contour(base, many, self._known.covariance, pair, level)
        self._known.contours.append(found)
        return found

    def bootstrap(
        self,
        kind: str | None = None,
        *,
        samples: int | None = None,
        block: int | None = None,
        seed: int | None = None,
        **how: Any,
    ) -> Bootstrap:
        """Refit to resampled data; `.estimates` has a row for each refit.

        Args:
            kind: "parametric" draws from the fitted model, "residual" from the residuals, and
                "block" from runs of them. By default "block" if they are autocorrelated, else
                "parametric".
            samples: By default 399.
            block: The rows in a block; by default it follows the autocorrelation.
            seed: By default the fit's.
        """
        known, resources = self._known, self._resources_with(how)
        kind = None if kind is None else arguments.one_of(kind, "bootstrap", bootstrap.KINDS)
        samples = None if samples is None else arguments.whole(samples, "samples", 2)
        block = None if block is None else arguments.whole(block, "block", 1)
        seed = None if seed is None else arguments.whole(seed, "seed", 0)
        if block is not None and kind not in (None, "block"):
            raise InputError(f"block applies to the block bootstrap, not to the {kind} one.")
        asked = {"kind": kind, "samples": samples, "block": block, "seed": seed}
        for kept in reversed(known.bootstraps):
            if all(value in (None, getattr(kept, name)) for name, value in asked.items()):
                return kept
        base, many = self._refits("a bootstrap", resources, 1)
        kind = kind or ("block" if block or known.autocorrelated else "parametric")
        if kind == "block":
            rows = int(base.measured.any(axis=1).sum())
            block = block or max(known.lags + 1, round(rows ** (1 / 3)))
            if 2 * block > rows:
                raise InputError(f"A block of {block} rows is too long for {rows} rows of data.")
        plan = bootstrap.Plan(kind, known.options["seed"] if seed is None else seed, block)
        found = bootstrap.bootstrap(base, many, plan, samples or SAMPLES)
        known.bootstraps[:] = [*(kept for kept in known.bootstraps if kept.kind != kind), found]
        return found

    def _profile_ends(self, names: list[str], level: float, **how: Any) -> pd.DataFrame:
        found = self.profile([name for name in names if name not in self.fixed], level, **how)
        ends = [
            (found[name].lower, found[name].upper) if name in found else (self.params[name],) * 2
            for name in names
        ]
        return pd.DataFrame(ends, names, ["lower", "upper"], dtype=float)

    def _bootstrap_ends(self, level: float, **options: Any) -> pd.DataFrame:
        return intervals.percentiles(self._known, self.bootstrap(**options), level)

    def _free_names(self, names: Any) -> list[str]:
        if names is None:
            return [name for name in self.params.index if name not in self.fixed]
        names = self._names(names)
        for name in names:
            if name in self.fixed or name in self.derived.index:
                what = "fixed" if name in self.fixed else "derived; make it a parameter"
                raise InputError(f"Only a free parameter has a profile, and {name!r} is {what}.")
        return names

    def _resources_with(self, how: dict[str, Any]) -> Resources:
        for name in how:
            arguments.one_of(name, "option", vars(self._resources))
        if how.keys() <= {"workers"}:
            workers = how.get("workers", self._resources.workers)
            return replace(self._resources, workers=checked_workers(workers))
        return arguments.resources(**vars(self._resources) | how)

    def _refits(self, what: str, resources: Resources, each: int) -> tuple[Base, Runner]:
        """`each` is about the number of refits in one task."""
        live = self._live(what)
        linearised = live.linearised
        if linearised is None:
            raise InputError(f"Without an optimum there cannot be {what}. {self.status}")
        if linearised.scale == 0:
            raise InputError(
                f"There cannot be {what}: no residuals are left to estimate the errors from. "
                "Give the errors as sigma."
            )
        measured = live.residuals.notna().to_numpy()
        base = Base(
            live.problem, live.optimum, live.search.settings, live.dof, live.series, measured
        )

        def identity() -> Any:
            from msid.fitting.checkpoint import described

            return described(live.problem), base.settings, live.optimum.values, live.optimum.cost

        return base, Runner(base, resources, identity, each * self._seconds / 4)
