"""Multilevel Richardson–Romberg extrapolation (Lemaire and Pagès, 2017)."""
