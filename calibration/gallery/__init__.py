"""Everyday models, written as a user of Stan or PyMC would, against NumPyro's NUTS."""
