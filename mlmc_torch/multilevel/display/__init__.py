"""The table and the plot of a run's levels."""
