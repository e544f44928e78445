"""The names of the response families. This module imports nothing."""

FAMILIES = (
    "gaussian",
    "bernoulli",
    "binomial",
    "poisson",
    "negative_binomial",
    "student",
    "gamma",
    "ordinal",
    "categorical",
)
ALIASES = {"linear": "gaussian", "logistic": "bernoulli", "multinomial": "categorical"}

ADDITIVE = ("gaussian", "student")
COUNTS = ("poisson", "negative_binomial")
LOG_LINKED = (*COUNTS, "gamma")
CLASSES = ("bernoulli", "ordinal", "categorical")


def canonical(family: str) -> str:
    """Return the one of `FAMILIES` that a name stands for."""
    return ALIASES.get(family, family)
