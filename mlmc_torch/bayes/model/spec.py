"""The parts of a posterior, as the code beneath it sees them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mlmc_torch.bayes.model.batching.vectorise import Batching
from mlmc_torch.bayes.model.parameters import ParameterSpace
from mlmc_torch.bayes.model.rows.data import RowData


def no_likelihood(params: Any, row: Tensor) -> Tensor:
    """The likelihood of a model that is all prior. Its data is one zero."""
    return row


@dataclass(frozen=True)
class ModelSpec:
    """The user's two functions, their data, and the unconstrained ``start``, ``(d,)``.

    Attributes:
        divisible: Whether the likelihood accepts any subset of the rows.
        row_width: The most numbers that the likelihood keeps in one tensor for each row.
        notes: What the user should know of how the model is evaluated.
        batching: How the likelihood, and the prior, are applied to many values at once.
        in_float64: Whether both run in float64, whatever the type of ``start``.
    """

    log_likelihood: Callable[..., Tensor]
    log_prior: Callable[[Any], Tensor | float]
    data: RowData
    space: ParameterSpace
    start: Tensor
    divisible: bool = True
    row_width: int = 1
    notes: tuple[str, ...] = ()
    batching: tuple[Batching, Batching] = (Batching.VMAP, Batching.VMAP)
    in_float64: bool = False

    @property
    def prior_name(self) -> str:
        """What the user called ``log_prior``."""
        return "log_density" if self.log_likelihood is no_likelihood else "log_prior"

    def beside_start(self, distance: float) -> Tensor:
        """Return a point up to ``distance`` from the start on each axis, the same on any device.

        The start itself is often special, such as all zeros.
        """
        return self.start + distance * torch.arange(1, len(self.start) + 1).to(self.start).sin()
