"""Run the frozen part of a module once, and keep what its random part reads."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch._C._functorch import is_functorch_wrapped_tensor
from torch.utils._pytree import tree_leaves

from mlmc_torch.bayes.last_layer.tracing import Params, Tail, UntraceableError
from mlmc_torch.bayes.model.batching.index_guard import checked_indices
from mlmc_torch.bayes.model.batching.vectorise import FAILURES
from mlmc_torch.bayes.model.checks import settle_casts
from mlmc_torch.bayes.model.network import NetworkLikelihood, block_rows
from mlmc_torch.bayes.model.rows.data import RowData
from mlmc_torch.bayes.model.rows.stream import RowStream
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.parallel.workers import EXCLUSIVE

# Features may hold this many numbers, or as many as the data in memory does.
_ROOM = 2**28
_FEW, _MORE, _COMPARED = 5, 7, 32
# Kernels round differently for batches of different sizes. This is a share of the typical value.
_SLACK = 1e-3


class Split:
    """A module's likelihood on stored features. ``data`` holds those, and then the targets."""

    def __init__(self, likelihood: NetworkLikelihood, tail: Tail, data: RowData) -> None:
        self.likelihood, self.tail, self.data = likelihood, tail, data
        self._latest: tuple[list[Tensor], list[Tensor] | None] = ([], None)

    def __call__(self, params: Params, *batch: Tensor) -> Tensor:
        features, targets = batch[: self.tail.width], batch[self.tail.width :]
        return self.likelihood.log_likelihood(self.tail(params, features), *targets)

    def applied_to(self, model: ModelSpec) -> ModelSpec:
        """Return the same model, on the features."""
        return replace(model, log_likelihood=self, data=self.data)

    def output(self, params: Params, *inputs: Tensor) -> Any:
        """Return the module's output. While the inputs stay the same, their features are kept."""
        features = self._features_of(inputs) if all(map(_is_constant, inputs)) else None
        return self.tail(params, features) if features else self.likelihood.output(params, *inputs)

    def _features_of(self, inputs: Sequence[Tensor]) -> list[Tensor] | None:
        with EXCLUSIVE, torch.inference_mode(False):
            known = self._latest[0]
            if len(known) != len(inputs) or not all(map(_is_same, known, inputs)):
                copies, features = [x.clone() for x in inputs], None
                with suppress(*FAILURES):
                    features = self.tail.features(*copies)
                self._latest = copies, features
            return self._latest[1]


def split_module(model: ModelSpec, stream: RowStream | None) -> Split | None:
    """Return the model's `Split`, if it has a frozen part that treats each row by itself.

    A module that cannot be split runs whole, and the usual checks then name any fault of its own.
    """
    likelihood = model.log_likelihood
    if not isinstance(likelihood, NetworkLikelihood) or not likelihood.frozen():
        return None
    with numerical_mode(), suppress(*FAILURES):
        with checked_indices(model.start):
            settle_casts(model, slice(_MORE))
        return _split(model, likelihood, stream)
    return None


def _split(
    model: ModelSpec, likelihood: NetworkLikelihood, stream: RowStream | None
) -> Split | None:
    data, start = model.data, model.start
    stride = block_rows(data.width)
    params, moved = (_params(model, x) for x in (start, start + 0.1 * start.add(1).cumsum(0).sin()))

    def inputs(count: int, among: int) -> tuple[Tensor, Tensor]:
        rows = torch.linspace(among - 1, 0, count, device=start.device).long()
        return rows, data.take_one(0, rows)

    tail = Tail(
        likelihood.output, params, inputs(_FEW, data.size)[1:], inputs(_MORE, data.size)[1:]
    )
    if not tail.width or set(map(id, likelihood.frozen())) <= set(map(id, tail.constants)):
        return None
    rows, sample = inputs(min(_COMPARED, stride), data.size)
    features = tail.features(sample)
    _require_close(tail(moved, features), likelihood.output(moved, sample))
    size, room = (stream or data).size, max(_ROOM, sum(x.numel() for x in data.buffers()))
    if size * sum(feature[0].numel() for feature in features) > room:
        return None
    blocks = stream.blocks(data) if stream else data.blocks(stride)
    arrays = _filled(size, blocks, lambda block: [*tail.features(block[0]), *block[1:]])
    _require_close([array[rows] for array in arrays[: tail.width]], features)
    stored = RowData(tuple(arrays), allow_nan=data.has_nan).to(start.device, start.dtype)
    return Split(likelihood, tail, stored)


def _params(model: ModelSpec, x: Tensor) -> Params:
    params = model.space.constrain(x)
    assert isinstance(params, dict)
    return params


def _filled(
    size: int,
    blocks: Iterable[tuple[Tensor, ...]],
    function: Callable[[tuple[Tensor, ...]], list[Tensor]],
) -> list[Tensor]:
    """Return the arrays that ``function`` makes of all blocks, without holding its parts too."""
    arrays, start = list[Tensor](), 0
    for parts in map(function, blocks):
        arrays = arrays or [part.new_empty(size, *part.shape[1:]) for part in parts]
        for array, part in zip(arrays, parts, strict=True):
            if part.shape[1:] != array.shape[1:]:
                raise UntraceableError("the features' shapes differ between batches")
            array[start : start + len(part)] = part
        start += len(parts[0])
    return arrays


def _require_close(found: Any, expected: Any) -> None:
    for ours, theirs in zip(tree_leaves(found), tree_leaves(expected), strict=True):
        if isinstance(theirs, Tensor):
            ours, theirs = ours.double(), theirs.double()
            slack = _SLACK * float((theirs - theirs.nanmean()).abs().nanmean().nan_to_num(0, 0))
            if ours.shape != theirs.shape or not torch.allclose(ours, theirs, 1e-5, slack, True):
                raise UntraceableError("the split module does not give the whole one's values")


def _is_constant(x: Any) -> bool:
    is_plain = isinstance(x, Tensor) and x.layout == torch.strided and x.ndim > 0
    return is_plain and not (x.requires_grad or is_functorch_wrapped_tensor(x))


def _is_same(first: Tensor, second: Tensor) -> bool:
    is_alike = (first.dtype, first.device) == (second.dtype, second.device)
    return is_alike and torch.equal(first, second)
