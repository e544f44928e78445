"""Run a function of one parameter value on a batch of values."""
