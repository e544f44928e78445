"""Draws of a whole network, by preconditioned stochastic gradients from its trained weights."""
