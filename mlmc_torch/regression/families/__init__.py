"""The response families. Each is the ``FAMILY`` of the module that has its name.

They load on first use, so that the command can list them without importing torch.
"""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mlmc_torch.regression.families.base import Family

FAMILIES = (
    "gaussian",
    "bernoulli",
    "binomial",
    "poisson",
    "negative_binomial",
    "student",
    "gamma",
    "lognormal",
    "ordinal",
    "categorical",
)
ALIASES = {"linear": "gaussian", "logistic": "bernoulli", "multinomial": "categorical"}


def family_named(name: str) -> "Family":
    """Return one of `FAMILIES`, by its name or an alias."""
    if (name := ALIASES.get(name, name)) not in FAMILIES:
        raise ValueError(f"there is no family called {name!r}")
    return importlib.import_module(f"{__name__}.{name}").FAMILY
