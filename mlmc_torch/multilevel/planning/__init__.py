"""Deciding what to draw next, and when to stop."""
