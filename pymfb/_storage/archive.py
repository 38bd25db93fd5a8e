"""A zip file of one JSON manifest and plain NumPy arrays. Nothing in it is ever run."""

from __future__ import annotations

import json
import os
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymfb._errors import DataError, PymfbError

FORMAT = "pymfb"
VERSION = 2
_MANIFEST = "manifest.json"

PathLike = str | os.PathLike[str]


def write(path: PathLike, content: dict[str, Any]) -> None:
    """Save nested dicts, lists, scalars and arrays. The file appears whole or not at all."""
    path = _as_path(path)
    draft = path.parent / f".pymfb-{uuid.uuid4().hex}.tmp"
    try:
        with draft.open("xb") as file:
            with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:

                def store(array: NDArray[Any] | np.generic) -> Any:
                    if isinstance(array, np.generic):
                        return array.item()
                    name = f"arrays/{len(archive.filelist)}.npy"
                    with archive.open(name, "w", force_zip64=True) as member:
                        np.save(member, array, allow_pickle=False)
                    return {"$array": name}

                manifest = {"format": FORMAT, "version": VERSION, **content}
                archive.writestr(_MANIFEST, json.dumps(manifest, default=store))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise DataError(
            f"Cannot save to {str(path)!r}: {error.strerror}. Check that the folder exists and "
            "can be written to."
        ) from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Give the file's path, not a {type(path).__name__}.")
    return Path(path)


@contextmanager
def reading(path: PathLike) -> Iterator[dict[str, Any]]:
    """Give a file's content. Whatever goes wrong in decoding it is reported as damage."""
    name = repr(str(path))
    try:
        file = _as_path(path).open("rb")
    except OSError as error:
        raise DataError(f"Cannot open {name}: {error.strerror}. Check the path.") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            text = archive.read(_MANIFEST)
            head = json.loads(text)
            if head["format"] != FORMAT or head["version"] < 1:
                raise ValueError("it has another format")
            if head["version"] > VERSION:
                raise DataError(
                    f"{name} has format version {head['version']}, from a newer pymfb; this one "
                    f"reads up to version {VERSION}. Upgrade pymfb to open it."
                )

            def fetch(entry: dict[str, Any]) -> Any:
                if "$array" not in entry:
                    return entry
                with archive.open(entry["$array"]) as member:
                    array = np.lib.format.read_array(member, allow_pickle=False)
                    if member.read(1):  # Reaching the end also checks the checksum.
                        raise ValueError("an array is longer than it declares")
                return array

            yield json.loads(text, object_hook=fetch)
    except PymfbError:
        raise
    except Exception as error:
        raise DataError(
            f"{name} is damaged, or is not a file that pymfb saved ({type(error).__name__}: "
            f"{error}). Restore it from a copy, or fit and save again."
        ) from error
