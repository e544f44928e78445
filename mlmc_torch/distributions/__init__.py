"""Distribution functions, quantiles and densities of the output of any problem."""
