"""A saved fit: one ZIP file with `fit.json` and NumPy arrays, as docs/saved-fits.md describes.

The fields of `Record` and of the classes below are the format. To rename, remove or require one,
raise `FORMAT_VERSION`, upgrade older files in `_record`, and keep a sample of each in the tests.
"""

from __future__ import annotations

import json
import os
import uuid
import zipfile
import zlib
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msid.errors import InputError
from msid.estimators.exhibits import Chart, Density
from msid.fitting.arguments import path_of
from msid.fitting.codec import Decoder, Encoder
from msid.inference.covariance import Covariance
from msid.inference.record import Bootstrap, Contour, Profile, Record
from msid.version import VERSION

if TYPE_CHECKING:
    from msid.fitting.result import Fit

FORMAT, FORMAT_VERSION, CONTENTS = "msid-fit", 1, "fit.json"
CLASSES = {
    kind.__name__: kind
    for kind in (Record, Covariance, Profile, Contour, Bootstrap, Chart, Density)
}


def save(record: Record, given: str | PathLike[str]) -> Path:
    """An existing file is replaced only once the new one is whole."""
    path = path_of(given, "The file to save to")
    if os.path.isdir(path):
        raise InputError(f"The fit cannot be saved as {path}, which is a folder.")
    target = Path(os.path.realpath(path))
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("xb") as file:
            _write(record, file)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"The fit cannot be saved as {path}: {error.strerror}.") from None
    finally:
        with suppress(OSError):
            draft.unlink()
    return path


def _write(record: Record, file: Any) -> None:
    arrays: list[np.ndarray] = []

    def store(array: np.ndarray) -> str:
        arrays.append(array)
        return f"arrays/{len(arrays)}.npy"

    def member(name: str) -> zipfile.ZipInfo:
        entry = zipfile.ZipInfo(name)  # with no date, so that the same fit gives the same bytes
        entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
        return entry

    fields = Encoder(store, _name)(record)["fields"]
    contents = {"format": FORMAT, "version": FORMAT_VERSION, "fit": fields}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(member(CONTENTS), json.dumps(contents, allow_nan=False, indent=1))
        for number, array in enumerate(arrays, 1):
            large = array.nbytes > 1e9
            with archive.open(member(f"arrays/{number}.npy"), "w", force_zip64=large) as target:
                np.save(target, np.asarray(array, order="C"), allow_pickle=False)


def _name(kind: type) -> str:
    for name, known in CLASSES.items():
        if issubclass(kind, known):
            return name
    raise TypeError(f"A {kind.__name__} is not plain data.")


def load(path: str | PathLike[str]) -> Fit:
    """Read a fit that `Fit.save` wrote. No code is run, and the model's module is not needed."""
    from msid.fitting.result import Fit

    path = path_of(path, "The file to load")
    foreign = InputError(f"{path} is not a saved fit: Fit.save and `msid fit --out` write those.")
    try:
        with path.open("rb") as file:
            head = file.read(30 + len(CONTENTS))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    try:
        with zipfile.ZipFile(path) as archive:
            if CONTENTS not in archive.namelist():
                raise foreign
            contents = json.loads(archive.read(CONTENTS))
            if not isinstance(contents, dict) or contents.get("format") != FORMAT:
                raise foreign
            if contents["version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} was saved by a newer msid, in format version {contents['version']}. "
                    f"This one, {VERSION}, reads up to version {FORMAT_VERSION}: upgrade it."
                )
            return Fit(_record(archive, contents))
    except InputError:
        raise
    except (
        *(zipfile.BadZipFile, zlib.error, OSError, EOFError, MemoryError, RuntimeError),
        *(ValueError, TypeError, LookupError, AttributeError),
    ) as error:
        if isinstance(error, zipfile.BadZipFile) and not b"PK\3\4".startswith(head[:4]):
            raise foreign from None
        raise InputError(
            f"The saved fit {path} is cut off or damaged, and cannot be read."
        ) from None


def _record(archive: zipfile.ZipFile, contents: dict[str, Any]) -> Record:
    def fetch(name: str) -> np.ndarray:
        with archive.open(name) as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
            file.read()  # the checksum is tested at the end
            return array

    record = Decoder(fetch, CLASSES.__getitem__)({"is": "Record", "fields": contents["fit"]})
    count = len(record.params) + len(record.derived)
    tables = (record.observed, record.fitted, record.residuals, record.standardised)
    if (
        contents["version"] < 1
        or not record.params.index.equals(record.stderr.index)
        or not len(record.covariance.names) == record.covariance.errors.size == count
        or not all(isinstance(table, pd.DataFrame) for table in tables)
    ):
        raise ValueError("the parts do not belong together")
    return record
