"""Regressions as posteriors: the two general ones, and their public constructors."""
