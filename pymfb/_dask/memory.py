"""Let a worker reuse the memory of its temporary arrays while it runs one of our tasks.

Dask starts its workers with ``MALLOC_TRIM_THRESHOLD_`` set, after which glibc asks the system
afresh for every array over 128 kB. That more than doubles the time of a pass.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # mallopt's names for them
_USUAL_MMAP, _LARGEST_MMAP = 128 << 10, 32 << 20
_KEPT_BYTES = 256 << 20


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Raise glibc's two thresholds if the environment has fixed them, and then put them back."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    if not trim.isdigit() or "MALLOC_MMAP_THRESHOLD_" in os.environ or not _has_glibc():
        yield
        return
    libc = ctypes.CDLL("libc.so.6")
    libc.mallopt(_TRIM_THRESHOLD, _KEPT_BYTES)
    libc.mallopt(_MMAP_THRESHOLD, _LARGEST_MMAP)
    try:
        yield
    finally:
        libc.mallopt(_TRIM_THRESHOLD, min(int(trim), 2**31 - 1))
        libc.mallopt(_MMAP_THRESHOLD, _USUAL_MMAP)
        libc.malloc_trim(0)


def _has_glibc() -> bool:
    return platform.system() == "Linux" and platform.libc_ver()[0] == "glibc"
