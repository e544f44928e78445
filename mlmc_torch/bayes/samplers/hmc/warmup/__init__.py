"""The warm-up that tunes Hamiltonian chains, stage by stage."""
