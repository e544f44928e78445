"""Quantities that depend on the whole path, or jump at its end."""
