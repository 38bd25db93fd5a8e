"""The Makefile's environment follows PYTHON."""

import shutil
import subprocess
import sys

import pytest

from tests.studies import ROOT

# Stands in for an interpreter: it gives its own path, and makes environments that do the same.
PYTHON = """#!/bin/sh
if [ "$1" = -c ]; then echo {path}; fi
if [ "$2" = venv ]; then
  if [ "$3" = --clear ]; then rm -r .venv; fi
  mkdir -p .venv/bin && touch .venv/pyvenv.cfg && cp {path} .venv/bin/python
fi
if [ "$3" = install ]; then echo {path} >> .venv/installed; fi
"""


@pytest.mark.skipif(sys.platform == "win32" or not shutil.which("make"), reason="needs make")
def test_make_starts_afresh_when_and_only_when_python_changes(tmp_path, monkeypatch):
    for name in ("MAKEFLAGS", "VENV", "INSTALL"):
        monkeypatch.delenv(name, raising=False)
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    first, second = tmp_path / "first", tmp_path / "second"
    for path in (first, second):
        path.write_text(PYTHON.format(path=path))
        path.chmod(0o755)
    for python in (first, first, second, second, first):
        subprocess.run(["make", "demo", f"PYTHON={python}"], cwd=tmp_path, check=True)
        assert (tmp_path / ".venv/installed").read_text().split() == [str(python)] * 2
