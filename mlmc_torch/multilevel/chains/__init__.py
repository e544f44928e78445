"""Estimates from Markov chains that keep their target law, and so need no finer levels."""
