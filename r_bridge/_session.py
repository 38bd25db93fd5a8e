"""Run R in a child process, which can be stopped when a solver ignores its time limit."""

import contextlib
import functools
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from r_bridge import _setup
from r_bridge._setup import RError

_START_SECONDS = 120
_GRACE = 1.2  # HiGHS runs a little over, and stopping it would lose the best match so far.


def installed() -> dict[str, str]:
    """Give the version of each R package that the bridge uses, or "" if it is missing."""
    return _run("", list(_setup.PACKAGES), {}, _START_SECONDS)["versions"]


def require(packages: Sequence[str]) -> dict[str, str]:
    return dict(_versions(*packages))


@functools.cache  # R takes seconds to start. An error is not kept, so a new package is found.
def _versions(*packages: str) -> dict[str, str]:
    versions = _run("", packages, {}, _START_SECONDS)["versions"]
    if missing := [name for name in packages if not versions[name]]:
        commands = "; ".join(map(_setup.install_command, missing))
        raise RError(f"R cannot load {' or '.join(missing)}. In R, run: {commands}")
    return versions


def call(function: str, package: str, seconds: float, **arguments: Any) -> dict[str, Any] | None:
    """Call a function of peers.R with numeric arguments. None means that R had to be stopped."""
    given = {name: value for name, value in arguments.items() if value is not None}
    try:
        return _run(function, [package], given | {"seconds": seconds}, _GRACE * seconds + 3)
    except TimeoutError:
        return None


def _run(
    function: str, packages: Sequence[str], arguments: Mapping[str, Any], seconds: float
) -> dict[str, Any]:
    _setup.require_rpy2()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        request = {"function": function, "packages": list(packages)}
        (folder / "request.json").write_text(json.dumps(request))
        arrays: dict[str, Any] = {k: np.asarray(v, dtype=float) for k, v in arguments.items()}
        np.savez(folder / "arrays.npz", **arrays)
        command = [sys.executable, "-P", str(Path(__file__).with_name("_worker.py")), name]
        environment = _setup.child_environment() | {"TMPDIR": name}
        with (folder / "log").open("wb") as log:
            child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=environment
            )
        try:
            _wait(child, folder / "started", seconds)
        finally:
            child.kill()
            child.wait()
        if not (folder / "answer.json").exists():
            last = (folder / "log").read_text(errors="replace").strip()[-400:]
            raise RError(f"R ended without an answer. Check python -m r_bridge. It said: {last}")
        answer = json.loads((folder / "answer.json").read_text())
    if "import_error" in answer:
        raise _setup.import_failure(answer["import_error"])
    return answer


def _wait(child: subprocess.Popen[bytes], started: Path, seconds: float) -> None:
    """Wait for R to start, and only from then count the time limit."""
    deadline = time.monotonic() + _START_SECONDS
    while child.poll() is None and not started.exists():
        if time.monotonic() > deadline:
            raise RError(f"R did not start in {_START_SECONDS} s. Check python -m r_bridge.")
        time.sleep(0.02)
    with contextlib.suppress(subprocess.TimeoutExpired):
        child.wait(seconds)
        return
    raise TimeoutError
