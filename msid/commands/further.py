"""The profiles, contours and bootstrap that `msid fit` is asked for, checked before the fit."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING

from msid.commands.streams import say
from msid.errors import InputError, choices

if TYPE_CHECKING:
    from msid.estimators.problem import Problem
    from msid.fitting.result import Fit


@dataclass(frozen=True)
class Further:
    level: float
    all_profiles: bool
    profiles: list[str]
    contours: list[str]
    samples: int | None
    kind: str | None

    def check(self, problem: Problem) -> None:
        from msid.inference.bootstrap import KINDS
        from msid.inference.quantiles import checked_level

        checked_level(self.level)
        space = problem.space
        pairs = [_pair(text, space.names) for text in self.contours]
        for name in (*self.profiles, *(name for pair in pairs for name in pair)):
            if name not in space.names:
                known = choices(name, space.names, "parameters")
                raise InputError(f"There is no parameter {name!r} to profile. {known}")
            if space.fixed[space.names.index(name)]:
                raise InputError(f"{name!r} is fixed, so it has no profile.")
        if self.samples is None and self.kind is not None:
            raise InputError("--bootstrap-kind needs --bootstrap N, the number of refits.")
        if self.samples is not None and self.samples < 2:
            raise InputError(f"--bootstrap needs at least 2 refits, not {self.samples}.")
        if self.kind not in (None, *KINDS):
            known = choices(str(self.kind), KINDS, "kinds")
            raise InputError(f"There is no --bootstrap-kind {self.kind!r}. {known}")

    def compute(self, fit: Fit) -> bool:
        """Add them to the fit's record. False if Ctrl-C cut that short."""
        if not (self.all_profiles or self.profiles or self.contours or self.samples):
            return True
        if not fit.converged:
            say("Profiles and the bootstrap are left out: they need a converged fit.", sys.stderr)
            return True
        try:
            if self.all_profiles or self.profiles:
                fit.profile(None if self.all_profiles else self.profiles, level=self.level)
            for text in self.contours:
                fit.contour(_pair(text, tuple(fit.params.index)), level=self.level)
            if self.samples:
                fit.bootstrap(self.kind, samples=self.samples)
        except KeyboardInterrupt:
            say("Interrupted: profiles or the bootstrap are missing from this result.", sys.stderr)
            return False
        return True


def _pair(text: str, names: tuple[str, ...]) -> list[str]:
    """Split at the comma that leaves two known names, since a name may hold a comma itself."""
    commas = [k for k, sign in enumerate(text) if sign == ","]
    pairs = [[text[:k].strip(), text[k + 1 :].strip()] for k in commas]
    pairs = [pair for pair in pairs if set(pair) <= set(names)] or pairs
    if len(pairs) != 1 or pairs[0][0] == pairs[0][1]:
        raise InputError(f"--contour takes two different parameters, such as a,b; not {text!r}.")
    return pairs[0]
