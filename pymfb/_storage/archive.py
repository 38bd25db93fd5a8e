"""A zip file of one JSON manifest and plain NumPy arrays. Nothing in it is ever run."""

import json
import math
import os
import shutil
import stat
import uuid
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from pymfb._base.errors import DataError
from pymfb._storage.kinds import Damage

FORMAT = "pymfb"
VERSION = 4
_MANIFEST = "manifest.json"

# A file may unpack to the greater of these. `write` packs even a run of zeros less tightly.
_ALWAYS_ALLOWED = 256 * 2**20
_GREATEST_RATIO = 250
_TRIAL_VALUES = 4096

type PathLike = str | os.PathLike[str]


def write(path: PathLike, content: dict[str, Any]) -> None:
    """Save nested dicts, lists, scalars and arrays. The file appears whole or not at all."""
    name = repr(str(path))
    try:
        with _replacing(Path(os.path.realpath(_as_path(path)))) as file:
            unpacked = _pack(file, content, zipfile.ZIP_DEFLATED)
            if unpacked > _size_limit(file.tell()):  # `reading` would refuse it.
                file.seek(0)
                file.truncate()
                _pack(file, content, zipfile.ZIP_STORED)
    except OSError as error:
        raise DataError(
            f"Cannot save to {name}: {error.strerror}. Check that the folder exists and can be "
            "written to."
        ) from error
    except MemoryError as error:
        raise DataError(
            f"There is not enough memory to save {name}. Free some, or drop the columns that you "
            "do not need before matching."
        ) from error


def _pack(file: BinaryIO, content: dict[str, Any], compression: int) -> int:
    """Write the zip file, and give the size to which it unpacks."""
    with zipfile.ZipFile(file, "w", compression, compresslevel=1) as archive:

        def store(array: NDArray[Any] | np.generic) -> Any:
            if isinstance(array, np.generic):
                return array.item()
            name = f"arrays/{len(archive.filelist)}.npy"
            archive.compression = compression if _packs_well(array) else zipfile.ZIP_STORED
            with archive.open(name, "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
            return {"$array": name}

        manifest = {"format": FORMAT, "version": VERSION, **content}
        archive.writestr(_MANIFEST, json.dumps(manifest, default=store), compression)
        return sum(member.file_size for member in archive.filelist)


def _packs_well(array: NDArray[Any]) -> bool:
    """Try the start of an array. Measurements are nearly random bits, and slow to pack."""
    start = array.flat[:_TRIAL_VALUES].tobytes()
    return 2 * len(zlib.compress(start, 1)) < len(start)


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """Give a draft that takes the place of `path`, and its permissions, once it is complete."""
    try:
        old = path.stat()
    except FileNotFoundError:
        old = None
    if old and not stat.S_ISREG(old.st_mode):
        raise DataError(
            f"Cannot save to {str(path)!r}, which is a folder or a device. Name a file."
        )
    draft, mode = path.parent / f".pymfb-{uuid.uuid4().hex}.tmp", 0o600 if old else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if old:
                _copy_permissions(path, old, draft)
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def _copy_permissions(path: Path, old: os.stat_result, draft: Path) -> None:
    """Copy the owner, group, mode and access list, as far as this user and file system can."""
    if hasattr(os, "chown"):
        for owner in (-1, old.st_uid):
            with suppress(OSError):
                os.chown(draft, owner, old.st_gid)
    with suppress(OSError):
        shutil.copystat(path, draft)
        if draft.stat().st_gid != old.st_gid:  # The old group's rights must not pass to another.
            draft.chmod(stat.S_IMODE(old.st_mode) & ~stat.S_IRWXG)


def _as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"Give the file's path, not a {type(path).__name__}.")
    return Path(path)


@contextmanager
def reading(path: PathLike) -> Iterator[dict[str, Any]]:
    """Give a file's content. Whatever goes wrong in decoding it, memory aside, is damage."""
    name = repr(str(path))
    try:
        file = _as_path(path).open("rb")
    except OSError as error:
        raise DataError(f"Cannot open {name}: {error.strerror}. Check the path.") from error
    is_decoding = False
    try:
        with file, zipfile.ZipFile(file) as archive:
            _check_size(name, archive, os.fstat(file.fileno()).st_size)
            unread = {member.filename: member for member in archive.infolist()}
            with archive.open(_MANIFEST) as manifest:
                text = manifest.read(unread.pop(_MANIFEST).file_size + 1)
            head = json.loads(text)
            if head["format"] != FORMAT or type(head["version"]) is not int or head["version"] < 1:
                raise ValueError("it has another format")
            if head["version"] > VERSION:
                raise DataError(
                    f"{name} has format version {head['version']}, from a newer pymfb; this one "
                    f"reads up to version {VERSION}. Upgrade pymfb to open it."
                )

            unpacked = sum(member.file_size for member in unread.values())

            def fetch(entry: dict[str, Any]) -> Any:
                if "$array" not in entry:
                    return entry
                return _read_array(archive, unread.pop(entry["$array"]), unpacked)

            del head
            is_decoding = True
            yield json.loads(text, object_hook=fetch)
    except MemoryError as error:
        raise DataError(
            f"There is not enough memory to open {name}. Free some, or use a computer with more."
        ) from error
    except Exception as error:
        if isinstance(error, DataError) and not is_decoding:
            raise
        reason = str(error) if isinstance(error, Damage) else f"{type(error).__name__}: {error}"
        raise DataError(
            f"{name} is damaged, or is not a file that pymfb saved ({reason[:400]}). Restore it "
            "from a copy, or fit and save again."
        ) from error


def _size_limit(packed: int) -> int:
    return max(_ALWAYS_ALLOWED, _GREATEST_RATIO * packed)


def _check_size(name: str, archive: zipfile.ZipFile, packed: int) -> None:
    """Check the sizes that the members declare. zipfile unpacks no member beyond its own."""
    members = archive.infolist()
    if any(m.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for m in members):
        raise ValueError("it is packed by another method")
    unpacked, limit = sum(member.file_size for member in members), _size_limit(packed)
    if unpacked > limit:
        raise DataError(
            f"{name} would unpack to {unpacked / 2**20:,.0f} MiB, and the limit for a file of its "
            f"size is {limit / 2**20:,.0f} MiB. pymfb saves no such file. Restore it from a copy, "
            "or fit and save again."
        )
    if unpacked > _installed_memory():
        raise DataError(
            f"There is not enough memory to open {name}, which unpacks to "
            f"{unpacked / 2**20:,.0f} MiB. Use a computer with more."
        )


def _installed_memory() -> float:
    try:
        pages = os.sysconf("SC_PHYS_PAGES")
    except AttributeError, ValueError, OSError:
        return math.inf
    return pages * os.sysconf("SC_PAGE_SIZE") if pages > 0 else math.inf


def _read_array(archive: zipfile.ZipFile, info: zipfile.ZipInfo, longest: int) -> NDArray[Any]:
    """Read an array, but first check the shape for which NumPy would set memory aside."""
    npy = np.lib.format
    with archive.open(info) as member:
        is_short = npy.read_magic(member) == (1, 0)
        read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
        shape, _, dtype = read_header(member)
        if member.tell() + math.prod(shape) * dtype.itemsize != info.file_size:
            raise ValueError("an array is not of the size that it declares")
        # An array that takes no room could claim any length.
        if max(shape, default=0) > longest or not dtype.itemsize:
            raise ValueError("an array is longer than the file")
        member.seek(0)
        array = npy.read_array(member, allow_pickle=False)  # Its end checks the checksum.
    return array if dtype.isnative else array.astype(dtype.newbyteorder("="))
