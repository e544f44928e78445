"""Time-stepping schemes, one family a file."""
