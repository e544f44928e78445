"""A user's model: its functions, data and parameters, checked once."""
