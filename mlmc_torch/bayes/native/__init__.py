"""Compiled loops for the built-in regressions on tall data. Eager code is their fallback."""
