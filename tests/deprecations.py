"""A plugin that fails any test in which pymfb or r_bridge uses something deprecated.

Run ``python -m pytest -p tests.deprecations``. A warning is ours if our code is nearer to it on the
stack than a test's, whichever module it names. It is noted and not raised, so none is swallowed.
"""

import sys
import traceback
import warnings
from pathlib import Path

import pytest

KINDS = (DeprecationWarning, FutureWarning, PendingDeprecationWarning)
ROOT = Path(__file__).resolve().parents[1]
OURS = (str(ROOT / "pymfb"), str(ROOT / "r_bridge"))


def our_call(named_file):
    """Find our line behind a warning. A library's imports and a user's learner are not ours."""
    for frame, line in traceback.walk_stack(sys._getframe(2)):
        file = frame.f_code.co_filename
        if file.startswith(OURS):
            return None if frame.f_code.co_name == "_attempt" else f"{file}:{line}"
        is_import = file.startswith("<frozen importlib") and not named_file.startswith(OURS)
        if is_import or file.startswith(str(ROOT / "tests")):
            return None
    return None


@pytest.fixture(autouse=True)
def nothing_deprecated():
    found = set()
    with warnings.catch_warnings():
        show = warnings.showwarning

        def note(message, category, file, *more):
            if issubclass(category, KINDS) and (call := our_call(file)):
                found.add(f"{call}: {message}")
            else:
                show(message, category, file, *more)

        for kind in KINDS:
            warnings.simplefilter("always", kind)
        warnings.showwarning = note
        yield
    assert not found, "Deprecated:\n" + "\n".join(sorted(found))
