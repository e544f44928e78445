"""Regressions on a sparse X, at the cost of its non-zeros."""
