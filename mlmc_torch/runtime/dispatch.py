"""What the tape and the C++ tracer share: watching the operations that reach torch's kernels."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

# Methods by which a value leaves torch, to return looking like a constant.
EXITS = frozenset({"numpy", "__array__", "tolist"})


class KernelWatcher(TorchDispatchMode):
    """A mode that sees each operation beneath vmap and autograd."""

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # The default imports the compiler, which takes longer than most runs.
        return False


def tensors_in(values: Iterable[Any]) -> list[Tensor]:
    """Return the tensors among ``values`` and the lists nested in them."""
    found = []
    for value in values:
        if isinstance(value, (list, tuple)):
            found += tensors_in(value)
        elif type(value) is not int and isinstance(value, Tensor):
            found.append(value)
    return found


def storage_id(tensor: Tensor) -> int:
    """Return a number that all views of one storage share, while that storage lives."""
    return tensor.untyped_storage()._cdata
