"""The parts of the linear predictor η."""
