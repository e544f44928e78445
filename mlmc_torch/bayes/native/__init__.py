"""Compiled passes and chains for tall data. Eager code is their fallback."""
