"""The pilot that tunes multilevel Langevin chains, stage by stage."""
