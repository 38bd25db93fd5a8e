"""Live R for the tests. Where PYMFB_REQUIRE_R is set, only designmatch may be missing."""

import functools
import os
import shutil
import subprocess
import sys

import pytest

from r_bridge import RError, _session, _setup


@functools.cache
def _lack(packages):
    if "reticulate" in packages and not _setup.has_shared_python():
        return "this Python has no shared library, so reticulate cannot load it"
    try:
        _session.require(packages)
    except RError as error:
        return str(error)
    return None


def need(*packages):
    if lack := _lack(packages):
        required = os.environ.get("PYMFB_REQUIRE_R") and "designmatch" not in packages
        (pytest.fail if required else pytest.skip)(f"live R: {lack}")


def rscript(code, *arguments):
    """Run R code and return what it prints. `args` holds the arguments."""
    environment = _setup.child_environment() | {"RETICULATE_PYTHON": sys.executable}
    environment["LC_ALL"] = "C.UTF-8"
    command = [shutil.which("Rscript"), "-", *map(str, arguments)]
    script = f"args <- commandArgs(TRUE)\n{code}"
    done = subprocess.run(command, input=script, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    return done.stdout
