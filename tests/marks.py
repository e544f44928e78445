"""Leave some cases of a test to ``make test-slow``."""

import pytest


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def slow_but(cases, *quick):
    """Return ``cases``, of which only the ``quick`` ones are left to ``make test``."""
    assert set(quick) <= set(cases)
    return [case if case in quick else slow(case) for case in cases]
