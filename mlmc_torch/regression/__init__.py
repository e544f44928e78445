"""Regressions: a family gives the law of y, and terms give its linear predictor η."""
