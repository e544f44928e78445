"""Regression with group effects, sampled in coordinates that depend on the groups' scales."""
