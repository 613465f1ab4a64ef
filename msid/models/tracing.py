"""Calling the user's functions once with CasADi symbols, and explaining what goes wrong."""

from __future__ import annotations

import math
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from msid.arrays import Array
from msid.errors import InputError, choices
from msid.silence import no_warnings

UserFunction = Callable[..., Any]

_USE_CASADI = "Use casadi.exp, casadi.log, casadi.sqrt and the like, or NumPy's, not math's."


class Named:
    """The `x`, `p` or `z` of a model function: entries by attribute, name or position."""

    def __init__(self, kind: str, names: Sequence[str], entries: Iterable[Any]) -> None:
        self._msid_kind = kind
        self._msid_entries = dict(zip(names, entries, strict=True))

    def __getattr__(self, name: str) -> Any:
        if name.startswith(("__", "_msid_")):
            raise AttributeError(name)
        return self[name]

    def __getitem__(self, key: str | int | slice) -> Any:
        if not isinstance(key, str):
            return list(self)[key]
        if key not in self._msid_entries:
            known = choices(key, self._msid_entries, f"{self._msid_kind}s")
            raise InputError(
                f"it uses the {self._msid_kind} {key!r}, which is not declared. {known}"
            )
        return self._msid_entries[key]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._msid_entries.values())

    def __len__(self) -> int:
        return len(self._msid_entries)


def symbols(kind: str, names: Sequence[str]) -> tuple[ca.SX, Named]:
    """A column of fresh symbols, and the same by name."""
    column = ca.SX.sym(kind, len(names))
    return column, Named(kind, names, ca.vertsplit(column) if names else [])


class Scope:
    """The symbols (t, x, p, z) of one model. Symbols do not pickle; keep the functions."""

    def __init__(
        self, states: Sequence[str], parameters: Sequence[str], inputs: Sequence[str]
    ) -> None:
        self.t = ca.SX.sym("t")
        self.x, x = symbols("state", states)
        self.p, p = symbols("parameter", parameters)
        self.z, z = symbols("input", inputs)
        self._columns = {"t": self.t, "x": self.x, "p": self.p, "z": self.z}
        self._named = {"t": self.t, "x": x, "p": p, "z": z}

    def call(
        self,
        label: str,
        function: UserFunction,
        arguments: str = "txpz",
        entries: int | Sequence[str] | None = 1,
    ) -> ca.SX:
        """`function` of the `arguments`, one letter each, as a column; see `call`."""
        return call(label, function, {name: self._named[name] for name in arguments}, entries)

    def outputs(self, outputs: Mapping[str, UserFunction], arguments: str = "txpz") -> ca.SX:
        return ca.vertcat(
            *(self.call(f"the output {name!r}", f, arguments) for name, f in outputs.items())
        )

    def function(self, expression: ca.SX, arguments: str = "txpz") -> ca.Function:
        return ca.Function("f", [self._columns[name] for name in arguments], [expression])


def call(
    label: str,
    function: UserFunction,
    arguments: Mapping[str, Any],
    entries: int | Sequence[str] | None = 1,
) -> ca.SX:
    """Trace a user's function to a dense column; a matrix comes row by row.

    `entries` is their number, or their names (then a dict is accepted too), or None for any.
    """
    signature = f"({', '.join(arguments)})"
    if not callable(function):
        raise InputError(f"{_sentence(label)} must be a function of {signature}, not {function!r}.")
    try:
        with no_warnings():  # CasADi announces changes to its NumPy support
            result = function(*arguments.values())
    except Exception as error:
        raise InputError(_explain(label, signature, function, error)) from None
    column = _column(label, result, entries)
    if _has_nan(column):
        raise InputError(
            f"{_sentence(label)} contains NaN, which is what a function of the math module, or "
            f"float(), makes of a symbol. {_USE_CASADI}"
        )
    return column


def names_of(what: str, given: Any) -> tuple[str, ...]:
    """Check a list of names; a single name may stand alone."""
    if isinstance(given, str):
        return (given,)
    names = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(name, str) and name for name in names):
        raise InputError(f"{what} must be a list of names, not {given!r}.")
    for name in (name for i, name in enumerate(names) if name in names[:i]):
        raise InputError(f"{what} has the name {name!r} twice.")
    return names


def functions_of(what: str, given: Any) -> dict[str, UserFunction]:
    """Check a dict from names to functions."""
    if not isinstance(given, Mapping) or not given:
        raise InputError(f"{what} must be a dict from each name to a function, not {given!r}.")
    names_of(what, given)
    return dict(given)


def numbers(function: ca.Function, *arguments: Any) -> Array:
    """A traced function's first result as an array. Arguments with many columns give many."""
    return function.call([ca.DM(argument) for argument in arguments])[0].full()


def guard_origin(expression: ca.SX) -> ca.SX:
    """The same values, with finite derivatives where a root or power has the base zero.

    d(x**n)/dn is 0 * log(0) at x = 0, and a chain rule through sqrt(0) is 0 * inf. Adding 1e-300
    to the base changes no ordinary number and turns both into the 0 that they should be.
    """
    free = ca.vertcat(ca.SX(0, 1), *ca.symvar(expression))
    function = ca.Function("f", [free], [expression])
    operations = [function.instruction_id(k) for k in range(function.n_instructions())]
    roots = (ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW)
    if ca.OP_CALL in operations or not any(op in roots for op in operations):
        return expression
    work: dict[int, ca.SX] = {}
    result = ca.SX(expression.sparsity())
    for k, op in enumerate(operations):
        source, target = function.instruction_input(k), function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            result.nz[target[1]] = work[source[0]]
        elif op == ca.OP_INPUT:
            work[target[0]] = free[source[1]]
        elif op == ca.OP_CONST:
            work[target[0]] = ca.SX(function.instruction_constant(k))
        else:
            first = work[source[0]] + 1e-300 if op in roots else work[source[0]]
            work[target[0]] = (
                ca.SX.unary(op, first)
                if len(source) == 1
                else ca.SX.binary(op, first, work[source[1]])
            )
    return result


def _sentence(label: str) -> str:
    return label[0].upper() + label[1:] if label.startswith("the ") else f"The function {label}"


def _explain(label: str, signature: str, function: UserFunction, error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)[1:]
    if isinstance(error, TypeError) and not frames:
        return f"{_sentence(label)} must take the arguments {signature}: {error}."
    home = getattr(getattr(function, "__code__", None), "co_filename", None)
    lines = [frame.lineno for frame in frames if frame.filename == home]
    where = _sentence(label) + (f" (line {lines[-1]})" if lines else "")
    text = str(error).strip()
    if isinstance(error, InputError):
        return f"{where} fails: {text}"
    if "truth value" in text:
        return (
            f"{where} uses if, and, or, max or min on a symbol, which has no value when the model "
            "is traced. Use casadi.if_else(condition, a, b), casadi.fmax or casadi.fmin."
        )
    if "NaN to integer" in text or "to_int" in text:
        return f"{where} turns a symbol into an integer. Use casadi.floor or casadi.if_else."
    if "Named" in text:
        return f"{where} computes with all of x, p or z at once. Pick an entry by name, as in p.a."
    last = text.splitlines()[-1] if text else ""
    return f"{where} fails with {type(error).__name__}: {last}"


def _flatten(result: Any) -> Iterator[ca.SX]:
    if isinstance(result, np.ndarray):
        result = result.tolist()
    if isinstance(result, list | tuple | Named):
        for entry in result:
            yield from _flatten(entry)
    elif isinstance(result, ca.SX) and result.is_scalar():
        yield result
    else:
        yield ca.vec(ca.SX(float(result) if isinstance(result, np.generic) else result).T)


def _column(label: str, result: Any, entries: int | Sequence[str] | None) -> ca.SX:
    names = None if entries is None or isinstance(entries, int) else list(entries)
    if names is not None and isinstance(result, Mapping):
        if set(result) != set(names):
            raise InputError(
                f"{_sentence(label)} returns the keys {list(result)}, but must return {names}."
            )
        result = [result[name] for name in names]
    if result is None:
        raise InputError(f"{_sentence(label)} returns nothing. Is its return statement missing?")
    try:
        column = ca.densify(ca.vertcat(ca.SX(0, 1), *_flatten(result)))
    except (NotImplementedError, TypeError, ValueError, RuntimeError):
        raise InputError(
            f"{_sentence(label)} must return numbers or expressions, not {result!r}."
        ) from None
    count = entries if names is None else len(names)
    if count is not None and column.numel() != count:
        listed = f", one for each of {', '.join(names)}" if names else ""
        found = f"{column.numel()} {'entry' if column.numel() == 1 else 'entries'}"
        raise InputError(f"{_sentence(label)} returns {found}, but must return {count}{listed}.")
    return column


def _has_nan(column: ca.SX) -> bool:
    function = ca.Function("f", ca.symvar(column), [column])
    return any(
        function.instruction_id(k) == ca.OP_CONST and math.isnan(function.instruction_constant(k))
        for k in range(function.n_instructions())
    )
