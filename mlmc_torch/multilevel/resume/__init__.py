"""Storing a run, and going on from what was stored."""
