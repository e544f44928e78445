"""Record the tensor operations behind a function once, and replay only those that matter.

A gradient under ``vmap`` and autograd spends about a millisecond in Python for a few dozen small
kernels, and computes a value that nobody reads. Replay skips both. Recording costs a few calls,
where tracing with ``make_fx`` costs hundreds, so it pays even when shapes keep changing.
"""

import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline
from mlmc_torch.runtime.dispatch import EXITS, KernelWatcher, storage_id, tensors_in
from mlmc_torch.runtime.parallel.workers import EXCLUSIVE

Function: TypeAlias = Callable[..., tuple[Tensor, ...]]

# Calls with one set of shapes that run as they are before one is recorded.
_PATIENCE = 2
_MAX_TAPES = 16
_aten = torch.ops.aten
# These read only the shape of their argument.
_SHAPE_ONLY = {_aten.ones_like.default, _aten.zeros_like.default, _aten.new_zeros.default}
_RESHAPES = {_aten.detach.default, _aten.view.default, _aten.expand.default, _aten.permute.default}
_SQUEEZES = {_aten.squeeze_.dim: _aten.squeeze.dim, _aten.squeeze_.dims: _aten.squeeze.dims}
_RANDOM = (torch.Tag.nondeterministic_seeded,)
_IRREGULAR = torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape, torch.Tag.inplace_view


class Taped:
    """A pure function of tensors, replayed from a tape for shapes that keep coming.

    Call it with gradients off, and do not write to its outputs, which may be shared constants.

    Whatever else the function reads is taken as constant. If it draws random numbers, branches on
    its inputs or fails a comparison with its tape, it simply runs as it is.
    """

    def __init__(self, function: Function) -> None:
        self._function = function
        self._tapes: dict[Hashable, Function | int] = {}
        self._trusted = self._refused = False

    def __call__(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        if self._refused or type(inputs[0]) is not Tensor or inputs[0].is_meta:
            return self._function(*inputs)
        key = tuple(map(_layout, inputs))
        tape = self._tapes.get(key, 0)
        if not isinstance(tape, int):
            return tape(*inputs) if self._trusted else self._compare(tape, inputs)
        if len(self._tapes) > _MAX_TAPES:
            self._tapes.clear()
        if tape < _PATIENCE:
            self._tapes[key] = tape + 1
            return self._function(*inputs)
        # Fresh handles tell an input from the very same tensor read as a constant.
        inputs = tuple(x.detach() for x in inputs)
        # Entering a dispatch mode sets flags that all threads share.
        try:
            with EXCLUSIVE, _Recorder() as recorder, _Exits() as exits:
                outputs = self._function(*inputs)
        except OutOfTimeError:
            # Recording a long loop takes as long as ten calls, and there will be no more.
            return self._function(*inputs)
        replay = None if exits.taken else _assemble(recorder.calls, inputs, outputs)
        self._tapes[key], self._refused = replay or 0, replay is None
        return outputs

    def _compare(self, tape: Function, inputs: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Catch work that went round the dispatcher, which a tape would freeze."""
        outputs = self._function(*inputs)
        self._trusted = all(map(_agree, tape(*inputs), outputs))
        self._refused = not self._trusted
        return outputs


class _Call:
    """One operation, with the tensors that it reads and makes."""

    def __init__(self, operation: Any, args: Any, kwargs: dict[str, Any]) -> None:
        self.operation, self.args, self.kwargs = operation, args, kwargs
        self.result = operation(*args, **kwargs)
        self.reads, self.makes = tensors_in((*args, *kwargs.values())), tensors_in((self.result,))
        changed = (self.makes or tensors_in(args[:1])) if operation._schema.is_mutable else ()
        self.overwrites = set(map(_storage, changed))
        # vmap leaves many views that change nothing.
        self.is_idle = operation in _RESHAPES and _layout(self.result) == _layout(args[0])

    @property
    def is_repeatable(self) -> bool:
        """Whether other inputs of the same shapes would have led to the same calls."""
        if self.operation is _aten.index.Tensor:
            return all(x.dtype != torch.bool for x in self.reads[1:])
        irregular = _has_tag(self.operation, _IRREGULAR)
        return not (irregular or isinstance(self.result, bool | int | float))


@functools.cache
def _has_tag(operation: Any, tags: tuple[torch.Tag, ...]) -> bool:
    return any(tag in operation.tags for tag in tags)


class _Exits(TorchFunctionMode):
    """Notices values leaving torch, which the recorder would take for constants on their return."""

    taken = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.taken |= getattr(func, "__name__", "") in EXITS
        return func(*args, **(kwargs or {}))


class _Recorder(KernelWatcher):
    """Lists the operations that reach the kernels, beneath vmap and autograd."""

    def __init__(self) -> None:
        super().__init__()
        self.calls: list[_Call] = []

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        check_deadline()
        call = _Call(func, args, kwargs or {})
        if func in _SQUEEZES and self.calls and self.calls[-1].result is args[0]:
            # matmul squeezes its result in place. Nothing has read it yet, so a view will do.
            call.operation, call.overwrites = _SQUEEZES[func], set()
        self.calls.append(call)
        return call.result


def _assemble(
    calls: list[_Call], inputs: Sequence[Tensor], outputs: Sequence[Tensor]
) -> Function | None:
    """Return a function that repeats the calls leading from inputs to outputs, if that is safe."""
    overwritten = set().union(*(call.overwrites for call in calls))

    def touches_overwritten(tensors: Iterable[Tensor]) -> bool:
        return bool(overwritten) and not overwritten.isdisjoint(map(_storage, tensors))

    varying = {id(x) for x in inputs}
    live = []
    for call in calls:
        if _has_tag(call.operation, _RANDOM):
            return None
        fresh = touches_overwritten(call.makes)
        depends = call.operation not in _SHAPE_ONLY and any(id(x) in varying for x in call.reads)
        if fresh or depends:
            frozen = (x for x in call.reads if id(x) not in varying)
            if not call.is_repeatable or touches_overwritten(frozen):
                return None
            varying.update(map(id, call.makes))
            live.append(call)
    if touches_overwritten(inputs):
        return None
    return _generate(_needed(live, outputs), inputs, outputs)


def _needed(calls: list[_Call], outputs: Sequence[Tensor]) -> list[_Call]:
    """Drop the calls that no output depends on. One that returns nothing is a check, and stays."""
    tensors, storages = set(map(id, outputs)), set(map(_storage, outputs))
    kept = []
    for call in reversed(calls):
        checks = call.result is None and not call.overwrites
        if checks or call.overwrites & storages or any(id(x) in tensors for x in call.makes):
            tensors.update(map(id, call.reads))
            storages.update(map(_storage, call.reads))
            kept.append(call)
    return kept[::-1]


def _generate(calls: list[_Call], inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Function:
    """Write the calls out as straight-line Python, with every other value bound as a constant."""
    names = {id(x): f"x{index}" for index, x in enumerate(inputs)}
    header = f"def replay({', '.join(names.values())}):"
    constants: dict[str, Any] = {}

    def read(value: Any) -> str:
        if isinstance(value, Tensor) and id(value) in names:
            return names[id(value)]
        if isinstance(value, list | tuple) and tensors_in(value):
            return f"[{', '.join(map(read, value))}]"
        constants[name := f"c{len(constants)}"] = (
            value.detach() if torch.is_tensor(value) else value
        )
        return name

    def write(value: Any) -> str:
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(write, value))}]"
        return names.setdefault(id(value), f"x{len(names)}") if torch.is_tensor(value) else "_"

    last_read = {id(x): call for call in calls for x in call.reads}
    last_read = {key: call for key, call in last_read.items() if key not in map(id, outputs)}
    lines = [header]
    for call in calls:
        if call.is_idle:
            expression = read(call.args[0])
        else:
            named = (f"{key}={read(value)}" for key, value in call.kwargs.items())
            expression = f"{read(call.operation._op)}({', '.join([*map(read, call.args), *named])})"
        lines.append(f"{write(call.result)} = {expression}")
        # Freed at once, a buffer is reused while it is still in the cache.
        spent = {id(x) for x in call.reads if last_read.get(id(x)) is call} & names.keys()
        lines.extend(f"del {names[key]}" for key in spent)
    lines.append(f"return ({', '.join(map(read, outputs))},)")
    exec("\n    ".join(lines), constants)
    return constants["replay"]


def _agree(replayed: Tensor, true: Tensor) -> bool:
    size = float(true.nan_to_num(0, 0, 0).abs().max())
    return torch.allclose(replayed, true, rtol=0, atol=1e-5 * size, equal_nan=True)


def _layout(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.shape, tensor.layout == torch.strided and tensor.stride(), tensor.dtype


def _storage(tensor: Tensor) -> int:
    """Return `storage_id`. A sparse tensor has no storage, and stands for itself."""
    return storage_id(tensor) if tensor.layout == torch.strided else id(tensor)
