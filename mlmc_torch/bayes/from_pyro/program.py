"""Run a Pyro model at given values of its latent sites, on all rows or on some."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import pyro
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine.messenger import Messenger
from torch import Tensor, nn
from torch.utils._pytree import tree_flatten, tree_unflatten

from mlmc_torch.runtime.parallel.workers import EXCLUSIVE

# Gives a latent site's value from its name and its distribution.
Chooser = Callable[[str, Any], Tensor]


@dataclass(frozen=True)
class Site:
    """One ``pyro.sample`` statement. ``plates`` maps each vectorised plate's name to its axis."""

    distribution: Any
    value: Tensor
    observed: bool
    plates: dict[str, int]
    scale: Any
    mask: Any

    def log_prob(self) -> Tensor:
        """Return the scaled and masked log density, with the site's batch shape."""
        value, mask, event = self.value, self.mask, len(self.distribution.event_shape)
        if isinstance(mask, Tensor) and value.is_floating_point():
            # NaN under a mask would still reach the gradient.
            hidden = value.isnan() & ~mask.reshape(mask.shape + (1,) * event)
            value = torch.where(hidden, 1.0, value)
        density = self.distribution.log_prob(value)
        if self.observed and self._has_moving_bounds:
            # Unvalidated, some of torch's densities go on beyond their bounds.
            density = torch.where(self.distribution.support.check(value), density, -math.inf)
        return scale_and_mask(density, self.scale, mask)

    @property
    def _has_moving_bounds(self) -> bool:
        if isinstance(self.distribution, pyro.distributions.MaskedDistribution):
            return False
        with suppress(NotImplementedError):
            support = self.distribution.support
            bounds = vars(getattr(support, "base_constraint", support)).values()
            return not support.is_discrete and any(map(torch.is_tensor, bounds))
        return False


class Program(nn.Module):
    """A model with its arguments. Their tensors are buffers, and so follow ``.to()``."""

    def __init__(self, model: Callable[..., Any], args: Any, kwargs: Any) -> None:
        super().__init__()
        self.model = model
        flat, shape = tree_flatten((args, kwargs))
        self._places = [place for place, x in enumerate(flat) if isinstance(x, Tensor)]
        for place in self._places:
            self.register_buffer(f"argument{place}", flat[place].detach())
            flat[place] = place
        self._template = tree_unflatten(flat, shape)

    @property
    def tensors(self) -> dict[int, Tensor]:
        """The tensors among the arguments, by their place."""
        return {place: getattr(self, f"argument{place}") for place in self._places}

    def run(
        self,
        choose: Chooser,
        *,
        replaced: Mapping[int, Tensor] | None = None,
        batch: tuple[str, int | Tensor] | None = None,
        until: Collection[str] | None = None,
    ) -> dict[str, Site]:
        """Return the sites that add to the log density.

        Args:
            choose: Gives the latent values.
            replaced: Tensors to pass in place of some of `tensors`.
            batch: A plate's name, and its new size or the rows to take of it.
            until: Stop once these sites have been met.
        """
        flat, shape = tree_flatten(self._template)
        for place, tensor in (self.tensors | dict(replaced or {})).items():
            flat[place] = tensor
        args, kwargs = tree_unflatten(flat, shape)
        recorder = _Recorder(choose, until)
        # Pyro's handlers are one stack for the whole process.
        with EXCLUSIVE, _plates(batch), suppress(_FinishedError), recorder:
            self.model(*args, **kwargs)
        return recorder.sites


def given(params: Mapping[str, Tensor]) -> Chooser:
    """Return the chooser of these values."""

    def choose(name: str, distribution: Any) -> Tensor:
        if name not in params:
            raise ValueError(changing_sites(name))
        return params[name]

    return choose


def changing_sites(name: str) -> str:
    """Return the error message for a site that is not in every run of the model."""
    return (
        f"the site {name!r} appears, disappears or changes shape depending on the values of other "
        "sites; a posterior needs the same latent sites every time"
    )


class _FinishedError(Exception):
    """The rest of the model is not needed."""


class _Recorder(Messenger):
    def __init__(self, choose: Chooser, until: Collection[str] | None) -> None:
        super().__init__()
        self.choose, self.awaited = choose, None if until is None else set(until)
        self.sites: dict[str, Site] = {}

    def _pyro_post_param(self, msg: Any) -> None:
        msg["value"] = msg["value"].detach()

    def _pyro_sample(self, msg: Any) -> None:
        name, observed, mask = msg["name"], msg["is_observed"], msg["mask"]
        if (msg["infer"] or {}).get("_deterministic"):
            return
        if name in self.sites:
            raise ValueError(f"the model samples {name!r} twice; each site needs its own name")
        if not observed:
            msg["value"], msg["done"] = self.choose(name, msg["fn"]), True
            # Entries that a mask leaves unused keep their prior, or they would have no law at all.
            mask = None if isinstance(mask, Tensor) else mask
        frames = [frame for frame in msg["cond_indep_stack"] if frame.vectorized]
        scale = msg["scale"]
        for frame in frames:
            # Pyro scales a minibatch up, which the samplers do for themselves.
            scale = scale * frame.size / frame.full_size
        value = msg["value"]
        value = value if isinstance(value, Tensor) else torch.tensor(float(value))
        plates = {frame.name: frame.dim for frame in frames}
        self.sites[name] = Site(msg["fn"], value, observed, plates, scale, mask)
        if self.awaited is not None and self.awaited <= self.sites.keys():
            raise _FinishedError


@contextmanager
def _plates(batch: tuple[str, int | Tensor] | None) -> Iterator[None]:
    """Give every plate all its rows, but for that of ``batch``.

    No handler can do this, since a plate refuses any number of rows but its ``subsample_size``.
    """

    def rows_of(
        name: str, size: int | None, _: Any, subsample: Any, __: Any, device: Any
    ) -> tuple[int, int, Tensor | None]:
        if size is None:
            return -1, -1, None
        if batch and batch[0] == name:
            if isinstance(rows := batch[1], Tensor):
                return size, len(rows), rows
            size, subsample = rows, None
        elif subsample is not None and len(subsample) != size:
            raise ValueError(
                f"the plate {name!r} is given {len(subsample)} of its {size} rows. Pass all the "
                "data, and leave out subsample=: minibatches are drawn for you"
            )
        return size, size, torch.arange(size, device=device) if subsample is None else subsample

    plate: Any = pyro.plate
    outer, plate._subsample = plate._subsample, staticmethod(rows_of)
    try:
        yield
    finally:
        plate._subsample = staticmethod(outer)
