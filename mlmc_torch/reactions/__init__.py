"""Reaction networks, simulated by tau-leaping."""
