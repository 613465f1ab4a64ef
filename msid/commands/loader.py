"""From `MODULE[:FUNCTION]` to a problem, with one clear message for whatever is wrong."""

from __future__ import annotations

import ast
import inspect
import os
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

from msid.commands.options import assignments
from msid.errors import InputError, choices

if TYPE_CHECKING:
    from msid.estimators.problem import Problem

_WORDS = {"true": True, "false": False, "none": None}


def shipped() -> dict[str, Path]:
    """The modules in `msid.problems`, by name."""
    folder = Path(import_module("msid.problems").__path__[0])
    return {path.stem: path for path in sorted(folder.glob("[!_]*.py"))}


def locate(target: str) -> tuple[Path, str]:
    """The file and the name of the function that a target means."""
    module, colon, name = target.rpartition(":")
    if not colon or _is_file(target) or (name and not name.isidentifier()):
        module, name = target, ""
    known = shipped()
    if module in known:
        return known[module], name or "problem"
    for candidate in (module, f"{module}.py"):
        if _is_file(candidate):
            return Path(candidate).resolve(), name or "problem"
    if module.endswith(".py") or len(Path(module).parts) > 1:
        raise InputError(f"There is no file {module!r}.")
    raise InputError(
        f"{module!r} is neither a Python file nor a shipped problem. "
        + choices(module, known, "shipped problems")
    )


def function(target: str) -> Callable[..., Any]:
    """The function that a target names. Its module runs once."""
    path, name = locate(target)
    with blaming(target):
        names = vars(_module(path))
    if name not in names:
        own = [
            key
            for key, value in names.items()
            if inspect.isfunction(value) and value.__globals__ is names and key[0] != "_"
        ]
        raise InputError(
            f"{path.name} has no function {name!r}. {choices(name, own, 'functions')} A module "
            "defines problem(data=None); name any other as MODULE:FUNCTION."
        )
    found = names[name]
    if not callable(found):
        return lambda: found  # `problem = msid.LeastSquares(...)` at the top of the module
    return found


def build(target: str, data: Any = None, settings: Sequence[str] | None = ()) -> Problem:
    """Call the target's function with `data` and the `--set NAME=VALUE` strings."""
    from msid.estimators.problem import Problem

    path, name = locate(target)
    make, label = function(target), f"{name}() in {path.name}"
    positional, keywords = _arguments(make, label, data, assignments(settings, "--set"))
    with blaming(target), _inside(_module(path)):
        problem = make(*positional, **keywords)
    if not isinstance(problem, Problem):
        got = "nothing" if problem is None else f"an object of type {type(problem).__name__}"
        raise InputError(
            f"{label} returned {got}. It must return a problem: msid.LeastSquares(...), "
            "msid.Likelihood(...) or msid.Moments(...)."
        )
    return problem


@contextmanager
def blaming(target: str) -> Iterator[None]:
    """Turn an exception that passed through the target's file into an `InputError`."""
    path, _ = locate(target)
    try:
        yield
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if frame.filename == str(path)]
        if isinstance(error, SyntaxError) and error.filename:
            where, line = f"{Path(error.filename).name}, line {error.lineno}", error.text
            what = f"{type(error).__name__}: {error.msg}"
        elif own:
            where, line = f"{path.name}, line {own[-1].lineno}", own[-1].line
            what = f"{type(error).__name__}: {error}".removesuffix(": ")
        else:
            raise
        if isinstance(error, SystemExit):
            what = f'it exits ({error.code!r}). Put a script under `if __name__ == "__main__":`.'
        source = f"\n    {line.strip()[:200]}" if line and line.strip().isprintable() else ""
        raise InputError(f"In {where}: {what}{source}") from None


def _is_file(path: str) -> bool:
    try:
        return Path(path).is_file()
    except (OSError, ValueError):
        return False


def _module(path: Path) -> ModuleType:
    if path in shipped().values():
        return import_module(f"msid.problems.{path.stem}")
    if path.suffix.lower() not in ("", ".py"):
        raise InputError(
            f"{path.name} is not a Python module. Name a module that defines problem(data=None), "
            "and give a table with --data."
        )
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}.") from None
    if b"\0" in source:
        raise InputError(f"{path.name} is not Python source in UTF-8.")
    return _run(path, source, os.getcwd())


@cache
def _run(path: Path, source: bytes, working_folder: str) -> ModuleType:
    module = ModuleType("_msid_problem")
    module.__file__ = str(path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # last, so that a user's random.py shadows nothing
    with _inside(module):
        exec(compile(source, str(path), "exec", dont_inherit=True), vars(module))
    return module


@contextmanager
def _inside(module: ModuleType) -> Iterator[None]:
    """The surroundings in which a module's code runs.

    It is in `sys.modules`, where dataclasses look for it, only meanwhile, so that its functions
    travel to workers by value. A working folder that it chooses holds for its own code alone.
    """
    absent, ours = module.__name__ not in sys.modules, os.getcwd()
    sys.modules[module.__name__] = module
    os.chdir(getattr(module, "_msid_folder", ours))
    try:
        yield
    finally:
        if os.getcwd() != ours:
            vars(module)["_msid_folder"] = os.getcwd()
            os.chdir(ours)
        if absent:
            sys.modules.pop(module.__name__, None)


def _arguments(
    make: Callable[..., Any], label: str, data: Any, settings: dict[str, str]
) -> tuple[list[Any], dict[str, Any]]:
    """The call's arguments, checked against the function's signature."""
    try:
        declared = list(inspect.signature(make).parameters.values())
    except (TypeError, ValueError):
        raise InputError(f"{label} is not a function that returns a problem.") from None
    named = {p.name: p for p in declared if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    kinds = {p.kind for p in declared}
    slot = "data" if "data" in named else next(iter(named), None)
    keywords = {}
    for name, text in settings.items():
        if name not in named and inspect.Parameter.VAR_KEYWORD not in kinds:
            known = choices(name, (key for key in named if key != "data"), "settings")
            raise InputError(f"--set {name}: {label} has no such argument. {known}")
        keeps_text = name in named and isinstance(named[name].default, str)
        keywords[name] = text if keeps_text else _literal(text)
    if data is not None:
        if slot in keywords or (slot is None and inspect.Parameter.VAR_KEYWORD not in kinds):
            raise InputError(f"{label} cannot take --data. Define it as problem(data=None).")
        keywords[slot or "data"] = data
    for name, parameter in named.items():
        if parameter.default is parameter.empty and name not in keywords:
            remedy = "--data FILE" if name == "data" else f"--set {name}=VALUE"
            raise InputError(f"{label} needs the argument {name!r}. Give it with {remedy}.")
    first = [p for p in declared if p.kind is p.POSITIONAL_ONLY]
    return [keywords.pop(p.name, p.default) for p in first], keywords


def _literal(text: str) -> Any:
    """A Python literal such as 3, 0.5, True or [1, 2]; anything else is text."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return text
