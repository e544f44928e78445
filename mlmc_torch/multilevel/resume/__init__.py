"""Recognising a stored run, and reading it."""
