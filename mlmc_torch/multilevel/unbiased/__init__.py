"""Estimates with a random number of levels, and so with no bias."""
