"""Find the scales that govern other parameters, and fit coordinates that follow them."""
