"""Tell whether a density is made of pieces, by watching the decisions that its operations take.

A jump in a tail is met too seldom to show in the values at a few draws. But it needs a comparison,
a rounding or an index, whose outcome differs between the middle and the tails.
"""

from typing import Any

import torch
from torch import Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.runtime.compilation import eagerly
from mlmc_torch.runtime.dispatch import KernelWatcher, tensors_in
from mlmc_torch.runtime.parallel.workers import EXCLUSIVE

# Their results are real numbers, which jump.
_STEPS = {"sign", "sgn", "floor", "ceil", "round", "trunc", "heaviside", "floor_divide"}
_STEPS |= {"remainder", "fmod", "frac"}
# These are steps in effect, if their argument moves by some multiple of `_SATURATED`.
_SWITCHES, _SATURATED = {"sigmoid", "tanh", "erf", "erfc"}, 50


def takes_branches(density: LogDensity, centre: Tensor, x: Tensor) -> bool:
    """Whether any decision at the points ``x``, ``(n, d)``, differs from that at ``centre``."""
    first, second = (_decisions(density, points) for points in (centre.expand_as(x).clone(), x))
    return len(first) != len(second) or not all(map(torch.equal, first, second))


def _decisions(density: LogDensity, x: Tensor) -> list[Tensor]:
    with EXCLUSIVE, eagerly(), _Decisions() as watcher:
        density.value(x)
    return watcher.sums


class _Decisions(KernelWatcher):
    """Sums the outcome of each operation that makes whole numbers or truth values of real ones."""

    def __init__(self) -> None:
        super().__init__()
        self.sums: list[Tensor] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = func.overloadpacket.__name__.rstrip("_")
        if name in _SWITCHES:
            self.sums.append((args[0] / _SATURATED).trunc().sum(dtype=torch.float64))
        result, rounds = func(*args, **(kwargs or {})), (kwargs or {}).get("rounding_mode")
        if "empty" not in name and any(x.is_floating_point() for x in tensors_in(args)):
            is_step = name in _STEPS or rounds
            outcomes = [x for x in tensors_in([result]) if is_step or not x.is_floating_point()]
            self.sums += [x.sum(dtype=torch.float64) for x in outcomes]
        return result
