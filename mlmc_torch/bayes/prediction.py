"""Apply a function to every draw and every row, a few of each at a time."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.data import DataLoader, Dataset

from mlmc_torch.bayes.model.batching.vectorise import Batching, batched, vectorised
from mlmc_torch.bayes.model.network import NetworkLikelihood, block_rows
from mlmc_torch.bayes.model.rows.data import RowData, read_batches
from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.multilevel.stats.moments import RunningMoments
from mlmc_torch.runtime.layout import Layout, Named, Tree, as_tree, leaves

# The most draws × rows in one call, and the most numbers in its largest tensor.
_PAIRS, _VALUES = 2**15, 2**22
# With room for fewer draws than this, torch's own kernels for one are quicker than a batch.
_FEWEST = 4


class Moments(NamedTuple):
    """The mean and the variance over all draws."""

    mean: Tree
    variance: Tree


class RowsMixedError(ValueError):
    """An output does not have the rows on its first axis, so batches of it cannot be joined."""


@dataclass(frozen=True)
class Predictor:
    """``function(params, *inputs)`` for ``params`` that have the axes ``shape`` in front.

    ``row_width`` is the most numbers that the function holds in one tensor for each row.
    """

    function: Callable[..., Any]
    params: Named
    shape: tuple[int, ...]
    row_width: int = 1

    def each(self, batches: Iterable[tuple[Tensor, ...]]) -> Tree:
        """Return every draw's output, with ``shape`` in front."""
        joined = _over_rows(batches, lambda batch: _joined(list(self._chunks(batch)), 0))
        return as_tree({name: x.unflatten(0, self.shape) for name, x in joined.items()})

    def moments(self, batches: Iterable[tuple[Tensor, ...]]) -> Moments:
        """Return the outputs' moments, without ever holding the outputs of all draws."""
        joined = _over_rows(batches, lambda batch: _moments(self._chunks(batch)))
        return Moments(*(as_tree({name: x[k] for name, x in joined.items()}) for k in (0, 1)))

    def _chunks(self, batch: tuple[Tensor, ...]) -> Iterator[Named]:
        params = {name: x.flatten(0, len(self.shape) - 1) for name, x in self.params.items()}
        rows, size = len(batch[0]) if batch else 1, Layout.of(params, 1).size
        stride = max(min(_PAIRS // rows, _VALUES // (rows * self.row_width + size)), 1)
        options: dict[str, Any] = {"in_dims": (0, *[None] * len(batch)), "randomness": "different"}
        for parts in zip(*(x.split(stride) for x in params.values()), strict=True):
            given = self.function, "function", as_tree(dict(zip(params, parts, strict=True)))
            with torch.no_grad():
                if stride < _FEWEST:
                    outputs = batched(Batching.LOOP, *given, *batch, **options)
                else:
                    # The fused kernels of attention cannot be batched over the weights.
                    with sdpa_kernel(SDPBackend.MATH):
                        outputs = vectorised(*given, *batch, **options)
            yield leaves(
                outputs, "a prediction (use function= or transform= to select part of an output)"
            )


def is_dataset(inputs: tuple[Any, ...]) -> bool:
    """Whether the inputs are one ``Dataset`` or ``DataLoader``."""
    return len(inputs) == 1 and isinstance(inputs[0], Dataset | DataLoader)


def input_batches(
    inputs: tuple[Any, ...], like: Tensor, owner: Posterior | None, size: int | None
) -> Iterator[tuple[Tensor, ...]]:
    """Yield a user's inputs, ``size`` rows at a time. ``owner`` is the posterior that predicts."""
    if is_dataset(inputs):
        for batch in read_batches(inputs[0], size or getattr(inputs[0], "batch_size", 0) or 256):
            yield from input_batches(batch[:1] if owner else batch, like, owner, size)
        return
    if not inputs:
        yield ()
        return
    names = [f"inputs[{index}]" for index in range(len(inputs))]
    keep_sparse = owner is not None and owner._predicts_from_sparse
    data = RowData(inputs, names, keep_sparse=keep_sparse).to(like.device, like.dtype)
    if owner and isinstance(owner.log_likelihood, NetworkLikelihood):
        # The module was found to need, for example, its bytes as floats.
        data.cast([owner._data.take_one(0, slice(0)).dtype, *[None] * (len(inputs) - 1)])
        size = size or (block_rows(data.width) if owner._traits[0] else None)
    yield from data.blocks(size) if size and size < data.size else [data.whole()]


def _over_rows(
    batches: Iterable[tuple[Tensor, ...]], predict: Callable[[tuple[Tensor, ...]], Named]
) -> Named:
    """Join the batches' results, whose second axes are their rows."""
    parts, is_by_row = [], True
    for batch in batches:
        parts.append(predict(batch))
        is_by_row &= bool(batch) and all(
            x.shape[1:2] == (len(batch[0]),) for x in parts[-1].values()
        )
        if len(parts) > 1 and not is_by_row:
            shapes = [tuple(x.shape[1:]) for x in parts[-1].values()]
            raise RowsMixedError(
                "to predict in batches, each output must have the rows on its first axis; got "
                f"{shapes} for {len(batch[0])} rows. Give all rows as one array, without batch_size"
            )
    if not parts:
        raise ValueError("the inputs have no rows")
    return _joined(parts, 1)


def _joined(parts: list[Named], axis: int) -> Named:
    if len(parts) == 1:
        return parts[0]
    return {name: torch.cat([part.pop(name) for part in parts], axis) for name in list(parts[0])}


def _moments(chunks: Iterator[Named]) -> Named:
    """Return the mean and the variance over all chunks of draws, stacked."""
    moments = RunningMoments()
    for chunk in chunks:
        moments.add_batch(chunk)
    return {
        name: torch.stack(moments.mean_and_variance(name)).to(
            dtype if dtype.is_floating_point else torch.float64
        )
        for name, dtype in moments.dtypes.items()
    }
