"""The run of warmed-up chains: its draws, its control variates, and its watch on the tails."""
