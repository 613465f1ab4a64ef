"""The options that settle what a file leaves open, and how messages name them."""

from __future__ import annotations

import codecs
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from msid.errors import InputError

_MARKS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}
_ORDERS = {"dmy": "dmy", "mdy": "mdy", "ymd": "ymd", "dayfirst": "dmy", "monthfirst": "mdy"}
SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}


@dataclass(frozen=True)
class Reading:
    """The keywords of `read_table`, checked. None leaves a choice to the reader."""

    sheet: str | int | None = None
    decimal: str | None = None
    dates: str | None = None
    century: int | None = None
    encoding: str | None = None
    missing: tuple[str, ...] = ()
    separator: str | None = None
    header: int | None = None
    pad: bool = False
    text: tuple[str, ...] = ()

    @classmethod
    def checked(cls, **given: Any) -> Reading:
        given = {name: value for name, value in given.items() if value is not None}
        for name, known in (("decimal", _MARKS), ("dates", _ORDERS)):
            if name in given:
                given[name] = _one_of(name, given[name], known)
        for name in ("missing", "text"):
            words = given.get(name, ())
            words = [words] if isinstance(words, str) or not isinstance(words, Iterable) else words
            given[name] = tuple(str(word).strip() for word in words)
        if "separator" in given:
            given["separator"] = _separator(given["separator"])
        if "encoding" in given:
            _check_encoding(given["encoding"])
        header, century = given.get("header", 0), given.get("century", 1900)
        if not isinstance(header, int) or header < 0:
            raise InputError(f"{named('header')} takes a line's number from 1, or 0 for none.")
        if century not in range(1000, 3000, 100):
            raise InputError(f"{named('century')} takes a year such as 1900, not {century!r}.")
        return cls(**given)


def named(keyword: str) -> str:
    return f"{keyword}= (--{keyword})"


def option(keyword: str, value: str | int | bool) -> str:
    """A setting as it is typed in Python and on the command line."""
    if value is True:
        return f"read_table({keyword}=True) or --{keyword}"
    typed = f'"{value}"' if isinstance(value, str) else value
    return (
        f"read_table({keyword}={typed}) or --{keyword} {value if str(value).isalnum() else typed}"
    )


def _one_of(keyword: str, value: Any, known: dict[str, str]) -> str:
    word = str(value).strip().lower().replace("-", "")
    if word not in known:
        allowed = " or ".join(f'"{word}"' for word in dict.fromkeys(known.values()))
        raise InputError(f"{named(keyword)} takes {allowed}, not {value!r}.")
    return known[word]


def _separator(value: Any) -> str:
    mark = (SEPARATORS | {"\\t": "\t"}).get(str(value).lower(), str(value))
    if len(mark) != 1 or mark.isalnum() or mark in '"\r\n':
        raise InputError(f'{named("separator")} takes one sign, "tab" or "space", not {value!r}.')
    return mark


def _check_encoding(name: Any) -> None:
    try:
        "".encode(codecs.lookup(name).name)
    except (LookupError, TypeError, UnicodeError):
        raise InputError(
            f"{named('encoding')} takes a name such as utf-8 or cp1252, not {name!r}."
        ) from None
