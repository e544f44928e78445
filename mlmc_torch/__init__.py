"""Multilevel Monte Carlo in PyTorch: expectations to a stated accuracy, bias included."""

import lazy_loader

from mlmc_torch import _moved

# The names are listed in __init__.pyi and load on first use, so that the command line can answer
# --help without importing torch.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

_moved.install()

__version__ = "0.1.0"
