"""Live R for the tests. Where PYMFB_REQUIRE_R is set, only designmatch may be missing."""

import functools
import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from r_bridge import RError, _session, _setup


@functools.cache
def _lack(packages):
    try:
        _session.require(packages)
    except RError as error:
        return str(error)
    return None


def need(*packages):
    if lack := _lack(packages):
        required = os.environ.get("PYMFB_REQUIRE_R") and "designmatch" not in packages
        (pytest.fail if required else pytest.skip)(f"live R: {lack}")


# reticulate loads Python from its shared library. Where Python was built without one, R runs
# inside it instead, and reticulate uses the interpreter that is already there.
INSIDE_PYTHON = """
import os, sys
from rpy2 import robjects
sys.builtin_module_names += ("rpycall",)  # as when reticulate starts Python
robjects.r["source"](sys.argv[1], **{"print.eval": True})
sys.stdout.flush()
os._exit(0)  # As R ends, reticulate would shut down the Python that it is running in.
"""


def rscript(code, *arguments):
    """Run R code and return what it prints. `args` holds the arguments."""
    environment = _setup.child_environment() | {"RETICULATE_PYTHON": sys.executable}
    environment["LC_ALL"] = "C.UTF-8"
    command = [shutil.which("Rscript")]
    if "reticulate" in code and not _setup.has_shared_python():
        command = [sys.executable, "-c", INSIDE_PYTHON]
    with tempfile.TemporaryDirectory() as folder:
        script, texts = Path(folder, "script.R"), (json.dumps(str(each)) for each in arguments)
        script.write_text(f"args <- c({', '.join(texts)})\n{code}", "utf-8")
        done = subprocess.run([*command, script], capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout
