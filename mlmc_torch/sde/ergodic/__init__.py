"""Expectations in equilibrium, and the pilot that measures how fast paths get there."""
