"""Run a function on a few rows, and follow every entry of every tensor into a `Graph`.

Each storage that depends on an input has a shadow, which holds the numbers of its entries' nodes.
A view reads the shadow with its own strides, so that views and writes in place need no rules.
"""

import functools
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from mlmc_torch.runtime.dispatch import EXITS, KernelWatcher, storage_id, tensors_in
from mlmc_torch.runtime.native.graph import Graph, Nodes, UnsupportedError
from mlmc_torch.runtime.native.lowering import KEEPS_WHOLE, MOVES, Call, lower

_SHAPE_ONLY = {
    name for kind in ("empty", "zeros", "ones", "full") for name in (f"{kind}_like", f"new_{kind}")
}
_EXITS = EXITS | {"__dlpack__", "data_ptr"}
# Constructors such as ``torch.Tensor([t])`` call these out of the dispatcher's sight.
_TO_NUMBERS = {"item", "__bool__", "__int__", "__index__", "__float__"}
_MAKES_NUMBER = "it branches on a value that varies, or converts one to a Python number"
_FROM_LISTS = {"tensor", "as_tensor", "asarray", "new_tensor"}


class UntraceableError(Exception):
    """What the function does cannot be told from one run of it."""


@dataclass(frozen=True)
class _Operation:
    """What torch declares about an operation. In place or not, it has one name."""

    name: str
    defaults: dict[str, Any]
    writes: list[str]
    tags: list[Any]

    @staticmethod
    @functools.cache
    def of(func: Any) -> "_Operation":
        arguments = func._schema.arguments
        writes = [a.name for a in arguments if a.alias_info and a.alias_info.is_write]
        return _Operation(
            func.overloadpacket.__name__.removesuffix("_")
            if func.namespace == "aten"
            else str(func),
            {argument.name: argument.default_value for argument in arguments},
            [] if torch.Tag.inplace_view in func.tags else writes,
            func.tags,
        )

    def by_name(self, args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
        return self.defaults | dict(zip(self.defaults, args, strict=False)) | kwargs


class Tracer(KernelWatcher):
    """Builds `graph` from the operations that reach the kernels, beneath autograd and vmap."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self.graph, self._dtype = Graph(), dtype
        self.failure: Exception | None = None
        self._shadows: dict[int, Nodes] = {}
        # Holding each tensor keeps its storage's address from passing to a later one.
        self._made: dict[int, Tensor] = {}
        self._read_only: set[int] = set()

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Trace the enclosed code."""
        with self, _Exits(self):
            yield
        # The traced code may have caught it, and gone on in a way that it otherwise would not.
        if self.failure:
            raise self.failure

    def declare(self, name: str, example: Tensor, *, read_only: bool = False) -> Tensor:
        """Return a copy of ``example`` that stands for the input ``name``."""
        tensor = torch.empty(example.shape, dtype=example.dtype, device=example.device)
        tensor.copy_(example)
        self._made[storage_id(tensor)] = tensor
        if read_only:
            self._read_only.add(storage_id(tensor))
        self._shadows[storage_id(tensor)] = self.graph.inputs(name, tuple(tensor.shape)).flatten()
        return tensor

    def varies(self, value: Any) -> bool:
        """Whether ``value`` is a tensor that may depend on an input."""
        return isinstance(value, Tensor) and storage_id(value) in self._shadows

    def read(self, value: Any) -> Nodes:
        """Return the nodes that a tensor or a number holds now."""
        if self.varies(value):
            return self._shadow(value).copy()
        if isinstance(value, Tensor):
            value = value.detach().double().numpy()
        return self.graph.constants(value)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return self._follow(func, args, kwargs or {})
        except Exception as error:
            self.failure = error
            raise

    def _follow(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        operation = _Operation.of(func)
        arguments = operation.by_name(args, kwargs)
        operands = tensors_in(arguments.values())
        varies = operation.name not in _SHAPE_ONLY and any(map(self.varies, operands))
        written = tensors_in(arguments[name] for name in operation.writes)
        self._admit(operation, varies, written)
        result = func(*args, **kwargs)
        if not written:
            made = {storage_id(x): x for x in tensors_in([result])}
            is_view = made and made.keys() <= set(map(storage_id, operands))
            if is_view and operation.name != "lift_fresh":
                if varies and any(x.dtype != operands[0].dtype for x in made.values()):
                    raise UnsupportedError("it reads bits as another type")
                return result
            self._made.update(made)
        if varies:
            self._record(func, operation.name, arguments, result)
        return result

    def _admit(self, operation: _Operation, varies: bool, written: list[Tensor]) -> None:
        """Stop an operation that cannot be followed before it has any effect."""
        if torch.Tag.nondeterministic_seeded in operation.tags:
            raise UntraceableError("it draws random numbers")
        if varies and torch.Tag.data_dependent_output in operation.tags:
            raise UntraceableError(_MAKES_NUMBER)
        for tensor in written:
            if storage_id(tensor) not in self._made:
                raise UntraceableError("it writes to a tensor that outlives the call")
            if storage_id(tensor) in self._read_only:
                raise UntraceableError("it changes an argument in place, as in t -= 1")
            if varies:
                self._open(tensor)

    def _open(self, tensor: Tensor) -> None:
        """Give a constant tensor a shadow, before part of it is overwritten."""
        if not self.varies(tensor):
            whole = tensor.detach().as_strided((_capacity(tensor),), (1,), 0)
            self._shadows[storage_id(tensor)] = self.read(whole).copy()

    def _record(self, func: Any, name: str, arguments: dict[str, Any], result: Any) -> None:
        if not isinstance(result, Tensor) or "out" in arguments:
            raise UnsupportedError(f"it uses {func}")
        self._check_types(name, arguments, result)
        if name in MOVES:
            nodes = self._move(func, arguments)
        else:
            nodes = lower(name, Call(self.graph, arguments, self.read, result.dtype == torch.bool))
        self._shadows.setdefault(storage_id(result), np.zeros(_capacity(result), np.int64))
        if nodes.size == result.numel():
            nodes = nodes.reshape(result.shape)
        self._shadow(result)[...] = nodes

    def _check_types(self, name: str, arguments: dict[str, Any], result: Tensor) -> None:
        """Everything is computed in one floating type, so refuse what that would change."""
        tensors = tensors_in(arguments.values())
        allowed = (self._dtype, torch.float32, torch.bool, torch.int64)
        # A tensor without axes yields its type to one with axes, but not to another without.
        deciding = [x for x in tensors if x.ndim or not result.ndim]
        if odd := [x.dtype for x in (result, *deciding) if x.dtype not in allowed]:
            raise UnsupportedError(f"it computes in {odd[0]}")
        rounds = any(x.is_floating_point() for x in tensors)
        if result.dtype == torch.int64 and (rounds or name not in KEEPS_WHOLE):
            raise UnsupportedError("it computes with integers")

    def _move(self, func: Any, arguments: dict[str, Any]) -> Nodes:
        (_, data), *others = arguments.items()
        if any(map(self.varies, tensors_in(others))):
            raise UnsupportedError("it indexes by a value that varies")
        numbers = [torch.from_numpy(self.read(x)).double() for x in tensors_in([data])]
        first = numbers[0] if isinstance(data, Tensor) else numbers
        return func(first, **dict(others)).numpy().astype(np.int64)

    def _shadow(self, tensor: Tensor) -> Nodes:
        whole = self._shadows[storage_id(tensor)]
        if len(whole) != _capacity(tensor):
            raise UnsupportedError("it resizes a tensor")
        offset, *strides = (
            whole.itemsize * int(n) for n in (tensor.storage_offset(), *tensor.stride())
        )
        return np.ndarray(tuple(tensor.shape), whole.dtype, whole, offset, strides)


class _Exits(TorchFunctionMode):
    """Refuses the ways out of torch, from which a value would return looking like a constant."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self._tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _EXITS:
            self._refuse(args, "it passes a value that varies to code outside torch")
        elif name in _TO_NUMBERS:
            self._refuse(args, _MAKES_NUMBER)
        elif name in _FROM_LISTS:
            given = (*args, *(kwargs or {}).values())
            self._refuse([x for x in given if isinstance(x, list | tuple)], _MAKES_NUMBER)
        return func(*args, **(kwargs or {}))

    def _refuse(self, values: Iterable[Any], cause: str) -> None:
        if any(map(self._tracer.varies, tensors_in(values))):
            self._tracer.failure = UntraceableError(cause)
            raise self._tracer.failure


def _capacity(tensor: Tensor) -> int:
    return tensor.untyped_storage().nbytes() // tensor.element_size()
