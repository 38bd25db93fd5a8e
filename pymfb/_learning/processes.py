"""Where joblib's pool of worker processes cannot be relied on."""

import os
import sys
from pathlib import Path

_IMPORTED_IN = os.getpid()
_FORKED_WITHOUT_EXEC = 0x40  # among Linux's flags for a process


def is_forked() -> bool:
    """Say if this is a copy of another process, as made by ``os.fork`` or R's ``mclapply``.

    A copy inherits the pool without the threads that serve it, and would wait on it for ever. R
    runs none of Python's hooks when it forks. Linux can also tell of a fork before our import.
    """
    if os.getpid() != _IMPORTED_IN:
        return True
    try:
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
    except OSError:
        return False
    return sys.platform == "linux" and bool(int(fields[6]) & _FORKED_WITHOUT_EXEC)


def is_inside_r() -> bool:
    """Say if reticulate runs this Python. R ends without closing it, so workers would live on."""
    return "rpycall" in sys.builtin_module_names
