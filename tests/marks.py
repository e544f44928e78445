"""Leave some cases of a test to ``make test-slow``."""

import pytest


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)
