"""From raw arrays to estimates in their units, for formulas, estimators and the command."""
