"""Coordinates in which a regression is near a standard normal, and the fits that find them."""
