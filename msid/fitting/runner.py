"""Many runs with progress and a checkpoint, on as many workers as the user allows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msid.fitting import interrupts
from msid.fitting.progress import Progress, stage
from msid.parallel import Pool


@dataclass(frozen=True)
class Resources:
    """The arguments of `fit` that change how work is done, and never its result."""

    workers: int | None = None
    scheduler: Any = None
    checkpoint: Path | None = None
    progress: Progress = False


class Runner:
    """A `refits.Many`. `identity()` must differ wherever the results could."""

    def __init__(
        self, shared: Any, resources: Resources, identity: Callable[[], Any], seconds: float = 0.0
    ) -> None:
        self.resources, self.seconds = resources, seconds
        self.pool = Pool(shared, resources.workers, resources.scheduler)
        self.identity = identity() if resources.checkpoint else None
        self.seen: Callable[[int, Any], str] = lambda position, result: ""
        """Called with each result as it arrives; returns a remark for the progress line."""

    def __call__(
        self, label: str, function: Callable[[Any, Any], Any], items: Sequence[Any]
    ) -> list[Any]:
        from msid.fitting.checkpoint import journal

        results: dict[int, Any] = {}
        key = (self.identity, function.__name__, items)
        with (
            interrupts.noticed(),
            journal(self.resources.checkpoint, key) as (kept, keep),
            stage(self.resources.progress, label, len(items)) as tell,
        ):

            def done(position: int, result: Any) -> None:
                interrupts.check()
                results[position] = result
                keep(position, result)
                tell(len(results), self.seen(position, result))

            results |= kept
            for position, result in kept.items():
                self.seen(position, result)
            tell(len(kept), f"{len(kept)} resumed from the checkpoint" if kept else "")
            waiting = {i: item for i, item in enumerate(items) if i not in kept}
            # With many items it is better to time the first than to trust the guess.
            self.pool.run(function, waiting, done, self.seconds if len(waiting) <= 4 else 0.0)
        return [results[i] for i in range(len(items))]
