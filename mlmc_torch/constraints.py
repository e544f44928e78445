"""The sets that a parameter may be declared to lie in: torch's usual ones, and three more.

``ordered`` and ``positive_ordered`` vectors increase along their last axis. A ``circular``
parameter is an angle in (−π, π], whose log density must have period 2π.
"""

from torch.distributions.constraints import (
    corr_cholesky,
    greater_than,
    interval,
    less_than,
    lower_cholesky,
    positive,
    positive_definite,
    real,
    simplex,
    unit_interval,
)

from mlmc_torch.bayes.model.bijections import circular, ordered, positive_ordered

__all__ = [
    "circular",
    "corr_cholesky",
    "greater_than",
    "interval",
    "less_than",
    "lower_cholesky",
    "ordered",
    "positive",
    "positive_definite",
    "positive_ordered",
    "real",
    "simplex",
    "unit_interval",
]
