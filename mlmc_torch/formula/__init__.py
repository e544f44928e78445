"""From a formula and a table to a fitted regression, its predictions and its checks."""
