"""Multi-index Monte Carlo (Haji-Ali, Nobile and Tempone, 2016): a level for each axis."""
