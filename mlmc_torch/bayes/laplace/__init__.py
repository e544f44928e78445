"""Modes and the Gaussians around them, and the search for mass elsewhere."""
