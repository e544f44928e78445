"""Levels of uniform steps, and the pilots that choose their step and bound their bias."""
