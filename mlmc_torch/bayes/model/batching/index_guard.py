"""Keep a bad index from reaching an accelerator, where it is an assertion that ends the process."""

from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only


def checked_indices(like: Tensor) -> AbstractContextManager[Any]:
    """Return a context in which an index out of bounds raises, as it does on the CPU."""
    return nullcontext() if like.is_cpu or like.is_meta else _Rehearsal()


class _Rehearsal(TorchFunctionMode):
    """Runs each operation that is given integers on copies on the CPU first."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if _may_index_device(getattr(func, "__name__", ""), args, kwargs):
            # An operation may have no kernel for the CPU.
            with torch.no_grad(), suppress(NotImplementedError):
                copies, options = tree_map_only(Tensor, _on_cpu, (args, kwargs))
                func(*copies, **options)
        return func(*args, **kwargs)


def _on_cpu(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().clone()


def _may_index_device(name: str, args: Any, kwargs: dict[str, Any]) -> bool:
    tensors = [x for x in tree_leaves((args, kwargs)) if isinstance(x, Tensor)]
    if name in ("__get__", "__set__") or all(x.is_cpu for x in tensors):
        return False
    if name in ("__getitem__", "__setitem__"):
        parts = args[1] if isinstance(args[1], tuple) else (args[1],)
        return any(isinstance(part, Tensor | np.ndarray | list | tuple | range) for part in parts)
    return any(x.dtype in (torch.int32, torch.int64) for x in tensors)
