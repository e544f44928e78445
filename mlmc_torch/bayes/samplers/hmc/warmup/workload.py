"""How many chains share a batch, from a count of what one evaluation of the density does."""

import math
from dataclasses import dataclass
from typing import Any

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.model.batching.vectorise import Batching
from mlmc_torch.bayes.samplers.hmc.warmup.first_order import FirstOrderDensity
from mlmc_torch.runtime.compilation import eagerly
from mlmc_torch.runtime.dispatch import KernelWatcher, tensors_in
from mlmc_torch.runtime.parallel.workers import EXCLUSIVE

# A call of a kernel takes about as long as making this many numbers.
_CALL = {"cpu": 1024}
_CALL_ON_ACCELERATOR = 2**16
# A product reads this many numbers in the time that another operation makes one.
_PRODUCT_SPEED = 16
_PRODUCTS = {"mm", "bmm", "mv", "addmm", "addmv"}
# The kernels of a leapfrog step beside the density's, and the numbers they make for a parameter.
_OWN_CALLS, _OWN_NUMBERS = 30, 8
_LONG_PROGRAM = 256
_FEWEST, _USUAL, _MOST = 32, 64, 512


@dataclass(frozen=True)
class Workload:
    """The ``numbers`` that one chain's density makes, and a batch's ``overhead`` in that unit."""

    numbers: float
    overhead: float
    calls: int
    least_batch: int
    is_concave: bool = False

    @classmethod
    def of(cls, density: LogDensity) -> "Workload":
        """Count one evaluation."""
        start = density.model.start
        with EXCLUSIVE, eagerly(), _Counter() as counter:
            density.value(start[None])
        call = _CALL.get(start.device.type, _CALL_ON_ACCELERATOR)
        if Batching.LOOP in density.model.batching:
            # Each chain makes all the calls again.
            return cls(
                counter.numbers + call * counter.calls, call * _OWN_CALLS, 0, density.least_batch
            )
        return cls(
            counter.numbers + _OWN_NUMBERS * len(start),
            call * (counter.calls + _OWN_CALLS),
            counter.calls,
            density.least_batch,
            density.concave,
        )

    @property
    def free_chains(self) -> float:
        """How many chains take as long as the calls alone."""
        return self.overhead / self.numbers

    @property
    def chains(self) -> int:
        """The chains to run. More are tuned in fewer steps, but each must be warmed up."""
        least = _USUAL if self.free_chains > 2 else _FEWEST
        if self.is_concave and self.free_chains > 4:
            # Its warm-up starts from the Laplace approximation, and is over in a dozen calls.
            least *= 2
        return min(max(2 ** round(math.log2(self.free_chains)), least), _MOST)

    def suited(self, density: LogDensity, chains: int) -> LogDensity:
        """Return the density in the form that so many chains evaluate fastest."""
        is_long = self.calls > _LONG_PROGRAM and self.free_chains > chains / 4
        return FirstOrderDensity(density, chains) if is_long else density

    def group(self, chains: int) -> int:
        """Return the size of the batches that threads and ranks share out."""
        groups = min(max(chains // max(8 * self.free_chains, self.least_batch), 1), 8)
        return math.ceil(chains / 2 ** int(math.log2(groups)))


class _Counter(KernelWatcher):
    def __init__(self) -> None:
        super().__init__()
        self.calls, self.numbers = 0, 0.0

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.calls += 1
            self.numbers += sum(x.numel() for x in tensors_in([result]))
            if func.overloadpacket.__name__ in _PRODUCTS:
                self.numbers += sum(x.numel() for x in tensors_in(args)) / _PRODUCT_SPEED
        return result
