"""Test problems from the literature, each ready for `estimate`.

``problem.true_value`` holds the exact answer, or None where none is known. The SDE entries take
``dtype`` (float64 by default) and ``device``, and pass other keywords, such as ``integrator`` and
``step_size``, on to `FiniteHorizon` or `InvariantMeasure`.
"""

from mlmc_torch.problems.adaptive import cubic_martingale, drift_blowup, geometric_brownian
from mlmc_torch.problems.ergodic import (
    double_well,
    fene,
    harmonic_oscillator,
    ornstein_uhlenbeck,
    quartic,
)
from mlmc_torch.problems.logistic import logistic_regression
from mlmc_torch.problems.options import basket_option, gbm_option, heston_option
from mlmc_torch.problems.reactions import birth_death, dimerisation, gene_expression
from mlmc_torch.problems.stiff import heat_equation, linear, population

__all__ = [
    "basket_option",
    "birth_death",
    "cubic_martingale",
    "dimerisation",
    "double_well",
    "drift_blowup",
    "fene",
    "gbm_option",
    "gene_expression",
    "geometric_brownian",
    "harmonic_oscillator",
    "heat_equation",
    "heston_option",
    "linear",
    "logistic_regression",
    "ornstein_uhlenbeck",
    "population",
    "quartic",
]
