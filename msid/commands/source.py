"""The problem that a command works on: a module, its settings, and the data options."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import TYPE_CHECKING, Any

from msid.commands import data, options
from msid.commands.loader import build

if TYPE_CHECKING:
    from msid.estimators.problem import Problem


@dataclass(frozen=True)
class Source:
    module: str
    settings: list[str] | None
    tables: dict[str, Any]
    """The arguments of `data.load`."""

    def problem(self) -> "Problem":
        def own(table: Any) -> "Problem":
            return build(self.module, table, self.settings)

        return own(data.load(own=own, **self.tables))


def with_source(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command MODULE, --data, --set and the options of `msid data` as its first argument."""
    _, *own = inspect.signature(command).parameters.values()
    _, *reading = inspect.signature(data.data).parameters.values()

    def shared(
        module: options.Module, files: data.DataFiles = None, settings: options.Settings = None
    ) -> None: ...

    @wraps(command)
    def wrapper(module: str, settings: list[str] | None, **given: Any) -> None:
        tables = {name: given.pop(name) for name in ("files", *(p.name for p in reading))}
        command(Source(module, settings, tables), **given)

    parameters = [*inspect.signature(shared).parameters.values(), *own, *reading]
    vars(wrapper)["__signature__"] = inspect.Signature(parameters)
    wrapper.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return wrapper
