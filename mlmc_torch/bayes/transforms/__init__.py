"""Maps from the coordinates that chains move in to the unconstrained parameters."""
