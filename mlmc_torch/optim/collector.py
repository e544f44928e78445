"""Collect an optimizer's iterates, and average over them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from mlmc_torch.multilevel.stats.moments import RunningMoments
from mlmc_torch.runtime.arguments import function as require_function
from mlmc_torch.runtime.arguments import integer
from mlmc_torch.runtime.layout import Named, Tree, as_tree, leaves


class Average(NamedTuple):
    """The mean of some values over the draws, and their standard deviation."""

    mean: Tree
    sd: Tree


class Collector:
    """Keeps the running mean and sd of all draws, and stores an evenly spaced subset of them.

    Args:
        model: A module, a tensor or a dict of tensors, which an optimizer changes in place. A
            module's buffers, such as those of batch norm, are kept with each draw.
        burn_in: How many calls of `step` to ignore at first.
        thin: The number of calls between draws after that.
        keep: The most draws to store, on the CPU. When there are more, every other one is dropped.
    """

    def __init__(
        self, model: nn.Module | Tree, *, burn_in: int = 0, thin: int = 1, keep: int = 100
    ) -> None:
        if not isinstance(model, nn.Module | Tensor | Mapping):
            raise TypeError(
                f"model must be a module, a tensor or a dict of tensors, got {type(model).__name__}"
            )
        self.model, self.burn_in = model, integer("burn_in", burn_in, minimum=0)
        self.thin, self.keep = integer("thin", thin), integer("keep", keep, minimum=2)
        # Frozen parameters are the same in every draw, and may be most of a module.
        parameters = model.named_parameters() if isinstance(model, nn.Module) else ()
        self._frozen = {name for name, value in parameters if not value.requires_grad}
        if not self._parameters():
            raise ValueError("model has no parameter that requires a gradient")
        self._calls, self._stride = 0, 1
        self._moments, self._kept = RunningMoments(), list[Named]()

    def __len__(self) -> int:
        """Return the number of draws taken, stored or not."""
        return self._moments.count

    @torch.no_grad()
    def step(self) -> None:
        """Take the model's present values as a draw, unless ``burn_in`` or ``thin`` skips them."""
        self._calls += 1
        if self._calls <= self.burn_in or (self._calls - self.burn_in) % self.thin:
            return
        if len(self) % self._stride == 0:
            self._kept.append({name: x.to("cpu", copy=True) for name, x in self._live().items()})
        if len(self._kept) > self.keep:
            self._kept, self._stride = self._kept[::2], 2 * self._stride
        self._moments.add(self._parameters())

    @property
    def draws(self) -> Tree:
        """The stored draws of the parameters, along a new first axis."""
        self._require_draws()
        names = self._parameters()
        return as_tree({name: torch.stack([draw[name] for draw in self._kept]) for name in names})

    @torch.no_grad()
    def average(self, function: Callable[[], Tree] | None = None) -> Average:
        """Return the ``mean`` and the ``sd`` of the parameters, or of what ``function`` returns.

        ``function`` takes no arguments. It is called with each stored draw put into the model,
        which gets its own values back afterwards. The parameters' moments are over all draws.
        """
        self._require_draws()
        if function is None:
            return _average(self._moments)
        require_function("function", function, "() -> tensor")
        live, outputs = self._live(), RunningMoments()
        present = {name: value.clone() for name, value in live.items()}
        try:
            for draw in self._kept:
                _assign(live, draw)
                outputs.add(leaves(function(), "what function returns"))
        finally:
            _assign(live, present)
        return _average(outputs)

    def state_dict(self) -> dict[str, Any]:
        """Return what `load_state_dict` needs to resume collecting."""
        counts = {"calls": self._calls, "stride": self._stride}
        return counts | {"kept": list(self._kept), "moments": self._moments.copy().__dict__}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Resume from a `state_dict` of a collector of the same model."""
        shapes = {name: value.shape for name, value in self._live().items()}
        if any({name: x.shape for name, x in draw.items()} != shapes for draw in state["kept"]):
            raise ValueError(
                "this state holds draws of another model: the parameters' names or shapes differ"
            )
        self._calls, self._stride, self._kept = state["calls"], state["stride"], list(state["kept"])
        self._moments = RunningMoments(**state["moments"]).copy()

    def _parameters(self) -> Named:
        if not isinstance(self.model, nn.Module):
            return leaves(self.model, "model")
        return {name: x for name, x in self.model.named_parameters() if name not in self._frozen}

    def _live(self) -> Named:
        buffers = self.model.named_buffers() if isinstance(self.model, nn.Module) else ()
        return self._parameters() | dict(buffers)

    def _require_draws(self) -> None:
        if not len(self):
            raise ValueError(
                f"there is no draw yet: step() was called {self._calls} times, with "
                f"burn_in={self.burn_in} and thin={self.thin}"
            )


# Pickled collectors name the class this way.
_Moments = RunningMoments


def _average(moments: RunningMoments) -> Average:
    means, sds = {}, {}
    for name, given in moments.dtypes.items():
        mean, variance = moments.mean_and_variance(name)
        dtype = torch.promote_types(given, torch.float32)
        means[name], sds[name] = mean.to(dtype, copy=True), variance.sqrt().to(dtype)
    return Average(as_tree(means), as_tree(sds))


def _assign(targets: Named, values: Named) -> None:
    for name, target in targets.items():
        target.copy_(values[name])
