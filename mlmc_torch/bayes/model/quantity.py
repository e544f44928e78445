"""The user's function of the parameters, on a batch of them."""

from collections.abc import Callable
from typing import Any, TypeAlias

from mlmc_torch.bayes.model.batching.vectorise import vectorised
from mlmc_torch.runtime.layout import Tree

Quantity: TypeAlias = Callable[[Any], Tree]


def evaluate(quantity: Quantity | None, params: Tree) -> Tree:
    """Apply ``quantity`` along the first axis of ``params``. None stands for the parameters."""
    return params if quantity is None else vectorised(quantity, "quantity", params)
