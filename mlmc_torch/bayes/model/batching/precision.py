"""Run a function that was written for float32 in float64, the tensors it closes over included."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class InFloat64(TorchFunctionMode):
    """Every operation takes and makes float64 where it would have float32."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        options = {key: widened(value) for key, value in (kwargs or {}).items()}
        # A write must reach the tensor itself, and reading a shape needs no copy.
        kept = int(name in ("__get__", "__set__", "__setitem__") or _is_in_place(name))
        func = Tensor.double if func is Tensor.float else func
        return widened(func(*args[:kept], *map(widened, args[kept:]), **options))


def widened(value: Any) -> Any:
    """Return a tensor, a type, or a list of these, with float64 in place of float32."""
    if isinstance(value, Tensor):
        return value.double() if value.dtype == torch.float32 else value
    if type(value) in (list, tuple):
        return type(value)(map(widened, value))
    return torch.float64 if value is torch.float32 else value


def _is_in_place(name: str) -> bool:
    operators = "__iadd__", "__isub__", "__imul__", "__itruediv__", "__ipow__"
    return name in operators or (name.endswith("_") and not name.endswith("__"))
