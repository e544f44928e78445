"""Batched forms of things that models often do and ``torch.vmap`` refuses."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from mlmc_torch.bayes.model.batching.recurrent import RECURRENT
from mlmc_torch.bayes.model.batching.sparse import is_sparse
from mlmc_torch.runtime.dispatch import tensors_in

_FILLS = "empty", "zeros", "ones", "full"
_FRESH = {
    *(getattr(torch, name + ending) for name in _FILLS for ending in ("", "_like")),
    *(getattr(Tensor, f"new_{name}") for name in _FILLS),
    *(torch.eye, torch.tensor, torch.clone, Tensor.clone, Tensor.new_tensor),
}


class Rewrites(TorchFunctionMode):
    """Lets a function write into fresh tensors, and use recurrent layers.

    A fresh tensor gets a copy for each value of the parameters, by adding the batched ``zero``.
    """

    def __init__(self, zero: Tensor) -> None:
        super().__init__()
        self.zero = zero

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in RECURRENT:
            return RECURRENT[func](*args, **kwargs)
        if func is torch.tensor and args and isinstance(args[0], list | tuple) and tensors_in(args):
            result = _stacked(args[0], tensors_in(args)[0]).to(kwargs.get("dtype"))
        else:
            result = func(*args, **kwargs)
        if func in _FRESH and result.is_floating_point() and not is_sparse(result):
            return result + self.zero.to(result)
        return result


def _stacked(entries: Any, like: Tensor) -> Tensor:
    """Build a tensor from nested lists of tensors and numbers, and keep their derivatives."""
    if isinstance(entries, list | tuple):
        return torch.stack([_stacked(entry, like) for entry in entries])
    if isinstance(entries, Tensor):
        return entries.reshape(())
    return torch.tensor(entries, device=like.device)
