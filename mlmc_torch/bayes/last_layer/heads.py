"""Find a likelihood's heads: weights that multiply fixed features, as in η = F W + b."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from mlmc_torch.bayes.model.batching.vectorise import FAILURES, derivative, without_validation
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.runtime.dispatch import tensors_in
from mlmc_torch.runtime.layout import leaves

_PRODUCTS = torch.matmul, torch.mm, Tensor.matmul, Tensor.mm, Tensor.__matmul__
_SUMS = torch.add, Tensor.add, Tensor.__add__, Tensor.__radd__
# A module with more parameters than this outside its heads is a whole network.
_MAX_OTHERS = 32
_PROBED_ROWS, _BLOCK_VALUES = 7, 2**21


class Reading(NamedTuple):
    """A head on some rows, all flattened to two axes.

    Attributes:
        features: ``(rows, features)``, with a last column of ones if there is a bias.
        slopes: The log likelihood's derivative in η, ``(rows, outputs)``.
    """

    features: Tensor
    slopes: Tensor


@dataclass(frozen=True)
class Structure:
    """Where a model's parameters sit.

    Attributes:
        heads: Each head's coordinates, ``(outputs, features)``, with the bias as the last feature.
        others: The coordinates in no head.
        is_shallow: Whether the heads are last layers, with only a few numbers beside them.
    """

    heads: list[Tensor]
    others: Tensor
    is_shallow: bool


def structure_of(model: ModelSpec) -> Structure:
    """Watch the likelihood on a few rows."""
    layout = model.space.layout
    every = torch.arange(layout.size, device=model.start.device)
    batch = model.data.take(slice(_PROBED_ROWS if model.divisible else None))
    try:
        watcher, _ = _watched(model, model.start, batch)
    except FAILURES:
        return Structure([], every, False)
    places, heads = layout.split(every), []
    for use in watcher.uses:
        weight = places.pop(use.weight)
        weight = weight.reshape(len(weight), -1)
        weight = weight if use.outputs_first else weight.T
        heads.append(
            torch.column_stack([weight, *(places.pop(name).flatten() for name in use.bias)])
        )
    others = torch.cat([every[:0], *(place.flatten() for place in places.values())])
    is_small = len(others) <= _MAX_OTHERS and all(place.ndim < 2 for place in places.values())
    return Structure(heads, others, is_small and not watcher.is_deep)


def read_heads(model: ModelSpec, x: Tensor, batch: tuple[Tensor, ...]) -> list[Reading]:
    """Return each head's reading at the point ``x``, in the order of `Structure.heads`."""
    watcher, total = _watched(model, x, batch)
    slopes = torch.autograd.grad(total, [use.eta for use in watcher.uses], materialize_grads=True)
    return [
        Reading(table := use.table, slope.reshape(len(table), -1))
        for use, slope in zip(watcher.uses, slopes, strict=True)
    ]


def read_bends(model: ModelSpec, x: Tensor, batch: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
    """Return a lone head's features, and the Hessians in η as ``(outputs, rows, outputs)``."""
    watcher, total = _watched(model, x, batch)
    (use,) = watcher.uses
    table = use.table
    with torch.enable_grad():
        slopes = derivative(total, use.eta, create_graph=True).reshape(len(table), -1).sum(0)
        bends = [derivative(slope, use.eta).reshape(len(table), -1) for slope in slopes]
    return table, torch.stack(bends)


def blocks_of(model: ModelSpec, width: int) -> Iterator[tuple[Tensor, ...]]:
    """Yield all rows, to a caller that makes ``width`` numbers for each."""
    stride = max(_BLOCK_VALUES // (model.data.width + model.row_width + width), 256)
    return model.data.blocks(stride)


@dataclass
class _Use:
    """A product of ``features`` with the parameter ``weight``. ``bias`` holds one name, or none."""

    weight: str | None
    outputs_first: bool
    bias: list[str | None]
    features: Tensor
    eta: Tensor

    @property
    def table(self) -> Tensor:
        """`Reading.features`."""
        features = self.features.flatten(0, -2)
        return F.pad(features, (0, 1), value=1.0) if self.bias else features


def _watched(model: ModelSpec, x: Tensor, batch: tuple[Tensor, ...]) -> tuple["_Watcher", Tensor]:
    with torch.inference_mode(False), torch.enable_grad(), without_validation():
        params = model.space.constrain(x.clone().requires_grad_())
        named = leaves(params, "params")
        free = {name: leaf for name, leaf in named.items() if model.space.is_free(name)}
        with _Watcher(free) as watcher:
            values = model.log_likelihood(params, *batch)
        return watcher, values.sum()


class _Watcher(TorchFunctionMode):
    """A tensor depends on the parameters if it requires a gradient."""

    def __init__(self, params: dict[str | None, Tensor]) -> None:
        super().__init__()
        self.uses: list[_Use] = []
        self.is_deep = False
        self._unused = {id(leaf): name for name, leaf in params.items()}
        self._latest: Tensor | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, given = func(*args, **(kwargs or {})), tensors_in((*args, *(kwargs or {}).values()))
        if not any(x.requires_grad for x in given):
            return result
        self.is_deep |= any(isinstance(x, nn.Parameter) and x.ndim > 1 for x in given)
        if func in (F.linear, *_PRODUCTS) and len(given) > 1:
            return self._product(result, func is F.linear, *given[:3])
        if func in _SUMS and len(given) == 2 and any(x is self._latest for x in given):
            for x in given:
                self._take_bias(x)
        return result

    def _product(
        self, eta: Tensor, is_linear: bool, features: Tensor, weight: Tensor, *bias: Tensor
    ) -> Tensor:
        self.is_deep |= features.requires_grad and weight.requires_grad and weight.ndim > 1
        is_fixed = not features.requires_grad and features.layout == torch.strided
        if not (is_fixed and features.ndim > 1 and weight.ndim < 3 and id(weight) in self._unused):
            return eta
        name = self._unused.pop(id(weight))
        self.uses.append(_Use(name, is_linear and weight.ndim == 2, [], features, eta))
        for x in bias:
            self._take_bias(x)
        # What follows may work in place.
        self._latest = eta.clone()
        return self._latest

    def _take_bias(self, x: Tensor) -> None:
        use = self.uses[-1]
        outputs = use.eta.numel() * use.features.shape[-1] // use.features.numel()
        if id(x) in self._unused and x.ndim < 2 and x.numel() == outputs and not use.bias:
            use.bias.append(self._unused.pop(id(x)))
