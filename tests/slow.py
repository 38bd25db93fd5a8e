"""The further cases of a long test, which run only under ``-m slow``."""

import pytest


def first(n, cases):
    """Always run the first n of these cases, and mark the others as slow."""
    return [pytest.param(case, marks=[pytest.mark.slow] * (k >= n)) for k, case in enumerate(cases)]


def case(*values):
    return pytest.param(*values, marks=pytest.mark.slow)
