"""The samplers, which tune themselves and move chains on a density."""

from mlmc_torch._moved import former_names

__getattr__ = former_names(__name__)
