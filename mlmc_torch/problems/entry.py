"""What the entries of the gallery share."""

from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from mlmc_torch.multilevel.problem import Problem

Entry = TypeVar("Entry", bound=Problem)


def take_start(values: list[float], options: dict[str, Any]) -> Tensor:
    """Return the starting state, and remove its ``dtype`` and ``device`` from ``options``."""
    dtype, device = options.pop("dtype", torch.float64), options.pop("device", None)
    return torch.tensor(values, dtype=dtype, device=device)


def with_truth(problem: Entry, value: Any) -> Entry:
    """Set the problem's true value, or a dict of them, in float64, unless that is None."""
    convert = partial(torch.as_tensor, dtype=torch.float64, device=problem.device)
    if isinstance(value, dict):
        problem.true_value = {name: convert(part) for name, part in value.items()}
    elif value is not None:
        problem.true_value = convert(value)
    return problem
