"""From a path to bytes: size limits, archives, and the format that the bytes themselves show."""

from __future__ import annotations

import gzip
import io
import os
import zipfile
import zlib
from difflib import get_close_matches
from pathlib import Path

from msid.data import limits
from msid.data.headings import listed
from msid.errors import InputError

DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)
_RESAVE = "Save it as CSV or xlsx."
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": f"an old Excel workbook (xls), or one with a password. {_RESAVE}",
    b"%PDF": "a PDF document, not a table.",
    b"\x89PNG": "a picture, not a table.",
    b"\xff\xd8\xff": "a picture, not a table.",
    b"<stata_dta>": f"a Stata file. {_RESAVE}",
    b"<!doctype html": "a web page, not a table: perhaps the download failed.",
    b"<html": "a web page, not a table: perhaps the download failed.",
    b"<?xml": f"XML, not a table. {_RESAVE}",
    b'{"': f"JSON, not a table. {_RESAVE}",
    b"[{": f"JSON, not a table. {_RESAVE}",
    b"version https://git-lfs": "a Git LFS pointer: run `git lfs pull` to get the data.",
}


def content(path: Path) -> tuple[str, bytes]:
    """The format ("text", "workbook" or "parquet") and the bytes, out of a zip or gzip file."""
    name, raw = path.name, _bytes(path)
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = _bounded(gzip.GzipFile(fileobj=io.BytesIO(raw)), name, "bytes when unpacked")
        elif raw.startswith(b"PK\x03\x04") and not _is_workbook(raw, name):
            raw = _only_member(raw, name)
        if raw.startswith(b"PK\x03\x04") and _is_workbook(raw, name):
            return "workbook", raw
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{name} is damaged and cannot be unpacked: {error}") from None
    if raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or b"\0" in raw[:4096]):
        return "parquet", raw
    start = raw[:200].removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    for magic, what in _FOREIGN.items():
        if start.startswith(magic.lower()):
            raise InputError(f"{name} is {what}")
    return "text", raw


def is_long_file(path: Path, size: int) -> bool:
    """Whether this is an ordinary file of more than `size` bytes, and within the limit."""
    return os.path.isfile(path) and size < os.path.getsize(path) <= limits.MOST["bytes"]


def _bytes(path: Path) -> bytes:
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            limits.check(path.name, size, "bytes")
            return file.read(size) if size else _bounded(file, path.name, "bytes")
    except FileNotFoundError:
        raise InputError(f"There is no file {str(path)!r}.{_nearest(path)}") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        reason = "it is a folder" if os.path.isdir(path) else getattr(error, "strerror", error)
        raise InputError(f"Cannot read {str(path)!r}: {reason}.") from None


def _bounded(stream: io.BufferedIOBase, name: str, what: str) -> bytes:
    """All of a stream whose length is not known beforehand."""
    pieces, size = [], 0
    while piece := stream.read(1 << 20):
        size += len(piece)
        limits.check(name, size, what)
        pieces.append(piece)
    return b"".join(pieces)


def _nearest(path: Path) -> str:
    if str(path).startswith(("http:", "https:", "ftp:")):
        return " Addresses are not fetched: download the file first."
    try:
        near = get_close_matches(path.name, os.listdir(path.parent), n=1, cutoff=0.8)
    except OSError:
        near = []
    return f" Did you mean {str(path.with_name(near[0]))!r}?" if near else ""


def _is_workbook(raw: bytes, name: str) -> bool:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.check(name, size, "bytes when unpacked")
        names = set(archive.namelist())
    if names & {"mimetype", "xl/workbook.bin", "word/document.xml"}:
        raise InputError(f"{name} is an office document of another kind than xlsx. {_RESAVE}")
    return "[Content_Types].xml" in names


def _only_member(raw: bytes, name: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        files = [f for f in archive.namelist() if not f.endswith("/") and "__MACOSX" not in f]
        if len(files) != 1:
            raise InputError(
                f"{name} is an archive of {len(files)} files ({listed(files)}): "
                "unpack it, and give the one that holds the table."
            )
        with archive.open(files[0]) as member:
            return _bounded(member, name, "bytes when unpacked")  # type: ignore[arg-type]
