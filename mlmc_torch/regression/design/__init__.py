"""The rows of a regression, as an operator from its unknowns w to η."""
