"""Hamiltonian Monte Carlo on many chains in one batch, tuned across the chains."""
