"""From bytes to text with Unix line ends.

Digits and separators are the same bytes in every code page, so a wrong guess among those can only
garble a heading or a sign. It then ends in a message, never in a wrong number.
"""

from __future__ import annotations

import codecs
import re

from msid.data.options import option
from msid.errors import InputError

_MARKED = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950)]
# Western text has no runs of accented letters, and no signs such as ³ within a word.
_NOT_WESTERN = re.compile(r"[À-ÿ]{3}|[\x81-\xff]{4}|[A-Za-z][£¥³¹¼¾¿¯][a-z]|\ufffd")


def decode(raw: bytes, name: str, given: str | None) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    encoding = next((codec for mark, codec in _MARKED if raw.startswith(mark)), given)
    encoding = encoding or _wide(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeError as error:
        if encoding is not None:
            line = raw.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(
                f"{name}, line {line}: this is not {encoding} text. The file is damaged, or has "
                f"another encoding: name it, as in {option('encoding', 'cp1252')}."
            ) from None
        text, encoding = _legacy(raw)
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{name} is a binary file, not text. Save the table as CSV or xlsx.")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text, encoding or "utf-8"


def _wide(raw: bytes) -> str | None:
    """UTF-16 without a byte-order mark shows in the zero half of each digit."""
    even, odd = raw[0:4096:2], raw[1:4096:2]
    if odd.count(0) > len(odd) / 2 > 4 * even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > 4 * odd.count(0):
        return "utf-16-be"
    return None


def _legacy(raw: bytes) -> tuple[str, str]:
    """Text in a code page, or UTF-8 into which a few Western letters have been typed."""
    head = raw[:100_000].decode(errors="replace")
    strays = head.count("\ufffd")
    if len(head) - len(head.encode("ascii", errors="ignore")) - strays > 2 * strays:
        western = bytes(range(128, 256)).decode("cp1252", errors="replace")
        escapes = dict(enumerate(western, 0xDC80))
        return raw.decode(errors="surrogateescape").translate(escapes), "utf-8"
    encoding = _code_page(raw)
    return raw.decode(encoding, errors="replace"), encoding


def _code_page(raw: bytes) -> str:
    start = re.search(rb"[\x80-\xff]", raw)
    head = raw[max(start.start() - 200 if start else 0, 0) :][:100_000]
    words = b" ".join(word for word in re.split(rb"[\r\n\t,;]", head) if not word.isascii())
    if not _NOT_WESTERN.search(words.decode("cp1252", errors="replace")):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding
