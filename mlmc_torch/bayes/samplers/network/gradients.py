"""Every chain's gradient on one shared minibatch."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from mlmc_torch.bayes.density.autograd import terms
from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.slow_paths import user_density
from mlmc_torch.bayes.model.batching.vectorise import Batching, derivative, without_validation
from mlmc_torch.bayes.model.rows.stream import Batch, RowStream, shuffled_rows
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.streams import Streams

# A minibatch has at least so many rows, and more while a step's time goes mostly into calls.
_LEAST_BATCH = 256
# Chains share a call until their largest tensors hold this many numbers together.
_ROOM = {"cpu": 2**19}
_ROOM_ON_ACCELERATOR = 2**25
# One chain makes this many numbers in the time that the calls take, and multiplies by so many
# weights in the time of one number.
_FREE, _FREE_ON_ACCELERATOR, _PRODUCT_SPEED = {"cpu": 2**15}, 2**19, 32
# A smaller group gains less than torch's own kernels for one network do.
_FEWEST = 4
# A minibatch goes through the network in parts whose largest tensor holds at most this many.
_PART_VALUES = 2**24


class NetworkGradient(LogDensity):
    """The gradient of the prior, plus that of a minibatch scaled up to stand for all rows.

    With a ``stream``, the model's own data is only its first rows.

    Attributes:
        size: The number of rows in all.
        stride: How many chains' weights can be updated together and stay in the cache.
    """

    def __init__(self, model: ModelSpec, stream: RowStream | None, batch_size: int | None) -> None:
        if batch_size is None:
            free = _FREE.get(model.start.device.type, _FREE_ON_ACCELERATOR)
            work = model.row_width + len(model.start) // _PRODUCT_SPEED
            batch_size = max(_LEAST_BATCH, free // work)
        self.stream, self.size = stream, (stream or model.data).size
        self.batch_size = self.size // -(-self.size // batch_size) if model.divisible else self.size
        room = _ROOM.get(model.start.device.type, _ROOM_ON_ACCELERATOR)
        self.stride = max(room // len(model.start), 1)
        self._group = room // (self.batch_size * model.row_width + len(model.start))
        if self._group >= _FEWEST:
            with sdpa_kernel(SDPBackend.MATH):
                model = user_density(model).model
        if self._group < _FEWEST or Batching.LOOP in model.batching:
            self._group = 1
        super().__init__(model)

    def minibatches(self, streams: Streams, first: int) -> Iterator[Batch]:
        """Yield minibatches without end, from number ``first`` on."""
        data, device = self.model.data, self.model.start.device
        if self.stream:
            yield from self.stream.minibatches(data, self.batch_size, streams, first)
        for rows in shuffled_rows(self.size, self.batch_size, streams, first):
            yield data.take(slice(None) if self.batch_size == self.size else rows.to(device))

    def __call__(self, x: Tensor, batch: Batch) -> Tensor:
        """Return the estimate for each of the points ``x``, ``(chains, d)``."""
        weight, slopes = x.new_full((), self.size / len(batch[0])), torch.empty_like(x)
        for points, own in zip(x.split(self._group), slopes.split(self._group), strict=True):
            check_deadline()
            if len(points) == 1:
                own[0] = self._alone(points[0], weight, batch)
            else:
                own.copy_(self._taped(self._together)(points, weight, *batch)[0])
        return slopes

    def _together(self, x: Tensor, weight: Tensor, *batch: Tensor) -> tuple[Tensor]:
        x = x.detach().requires_grad_()
        # The fused kernels of attention cannot be batched over the weights.
        with sdpa_kernel(SDPBackend.MATH):
            values, prior = terms(self.model, x, batch, with_prior=True)
        return (derivative(weight * values.sum() + prior.sum(), x),)

    def _alone(self, x: Tensor, weight: Tensor, batch: Batch) -> Tensor:
        model, x, total = self.model, x.detach().requires_grad_(), None
        stride = max(_PART_VALUES // model.row_width, 1) if model.divisible else self.size
        with torch.enable_grad(), without_validation():
            for part in zip(*(array.split(stride) for array in batch), strict=True):
                params = model.space.constrain(x)
                value = weight * model.log_likelihood(params, *part).sum()
                slope = derivative(value + model.log_prior(params) if total is None else value, x)
                total = slope if total is None else total + slope
        assert total is not None
        return total
