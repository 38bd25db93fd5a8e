"""What must be installed, and the command that mends each lack."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

from pymfb import PymfbError

PACKAGES = {
    "designmatch": "for compare_designmatch",
    "MatchIt": "for compare_matchit",
    "did": "for compare_did",
    "Rglpk": "MatchIt's solver",
    "reticulate": "to call pymfb from R",
}
LIBRARY_PATH = "LD_LIBRARY_PATH"


class RError(PymfbError):
    """R, rpy2 or an R package is missing or has failed, or R cannot express the design."""


def install_command(package: str) -> str:
    return f'install.packages("{package}")'


def r_version() -> str:
    home = os.environ.get("R_HOME")
    program = shutil.which("R", path=str(Path(home, "bin")) if home else None)
    if not program:
        raise RError(
            "R was not found. Install it (on Debian or Ubuntu: sudo apt-get install r-base "
            "r-base-dev libtirpc-dev; on macOS: brew install r), then put it on PATH or set R_HOME."
        )
    said = subprocess.run([program, "--version"], capture_output=True, text=True, check=False)
    found = re.search(r"\d+\.\d+\.\d+", said.stdout + said.stderr)
    return found[0] if found else "unknown"


def require_rpy2() -> None:
    version = r_version()
    if importlib.util.find_spec("rpy2") is None:
        raise RError(f"rpy2 is not installed. Run: {rpy2_command(version)}")


def rpy2_command(version: str) -> str:
    """Give the command that installs an rpy2 that works with this version of R."""
    release = tuple(int(part) for part in re.findall(r"\d+", version)[:2])
    if release >= (4, 5):
        return 'pip install --upgrade "rpy2>=3.6.7"'
    return 'pip install "rpy2>=3.6,<3.6.7" "rpy2-rinterface<3.6.6"'


def import_failure(reason: str) -> RError:
    version = r_version()
    if "libstdc++" in reason:
        return RError(
            f"R {version} needs a newer C++ library than the one that Python has loaded, as "
            "happens when R comes from conda and Python does not. Take both from one conda "
            "environment, or start Python with LD_PRELOAD set to R's lib/libstdc++.so.6."
        )
    return RError(
        f"rpy2 cannot start R {version}, most likely because the two versions do not fit "
        f"({reason[:200]}). Run: {rpy2_command(version)}"
    )


def has_shared_python() -> bool:
    """Say if this Python has the shared library through which reticulate loads it."""
    if sys.platform != "linux":  # Elsewhere it has other names, and reticulate will say.
        return True
    folders = [sysconfig.get_config_var("LIBDIR"), Path(sys.base_prefix, "lib")]
    name = f"libpython{sysconfig.get_config_var('LDVERSION')}.so*"
    return any(any(Path(folder).glob(name)) for folder in folders)


def child_environment() -> dict[str, str]:
    """Give the environment as it was before rpy2, whose library path can break a child Python."""
    environment, initial = dict(os.environ), Path("/proc/self/environ")
    if "rpy2.rinterface" in sys.modules and initial.exists():
        environment.pop(LIBRARY_PATH, None)
        for entry in os.fsdecode(initial.read_bytes()).split("\0"):
            if entry.startswith(f"{LIBRARY_PATH}="):
                environment[LIBRARY_PATH] = entry.partition("=")[2]
    return environment
