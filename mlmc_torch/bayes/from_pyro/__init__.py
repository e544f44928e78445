"""Posteriors of Pyro models. Only `Posterior.from_pyro` imports this, so Pyro is optional."""
