"""Langevin chains, their gradient estimates and their couplings."""
