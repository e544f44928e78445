"""Log densities and their derivatives, for batches of unconstrained parameters."""
