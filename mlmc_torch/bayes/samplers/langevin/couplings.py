"""Ways to make a coarse step's minibatch from those of two fine steps.

A batch is ``(chains, batch_size)`` row numbers, drawn independently with replacement. The coarse
batch must have that law too, or the levels would not telescope. The first three couplings are
those of Giles, Majka, Szpruch, Vollmer and Zygalakis (2020), section 5.1.
"""

from collections.abc import Callable

import torch
from torch import Generator, Tensor, nn

from mlmc_torch.runtime.arguments import one_of


class Coupling(nn.Module):
    """The base of minibatch couplings.

    Attributes:
        members: How many coarse chains follow each fine chain. Their outputs are averaged.
    """

    members = 1

    def check(self, batch_size: int) -> None:
        """Refuse a batch size that this coupling cannot serve."""

    def forward(
        self, first: Tensor, second: Tensor, redraw: Callable[[], Tensor], generator: Generator
    ) -> Tensor:
        """Return the coarse batch, ``(members × chains, batch_size)``.

        ``redraw()`` gives a fresh batch shaped like ``first``.
        """
        raise NotImplementedError


class IndependentCoupling(Coupling):
    """A fresh draw. It is with replacement, unlike the paper's text, to keep the fine law."""

    def forward(
        self, first: Tensor, second: Tensor, redraw: Callable[[], Tensor], generator: Generator
    ) -> Tensor:
        return redraw()


class UnionCoupling(Coupling):
    """Half of the positions in both fine batches, chosen without replacement."""

    def forward(
        self, first: Tensor, second: Tensor, redraw: Callable[[], Tensor], generator: Generator
    ) -> Tensor:
        both = torch.cat([first, second], dim=1)
        keys = torch.rand(both.shape, device=both.device, generator=generator)
        return both.gather(1, keys.topk(first.shape[1], sorted=False).indices)


class StratifiedCoupling(Coupling):
    """Half of the positions in each fine batch."""

    def check(self, batch_size: int) -> None:
        if batch_size % 2:
            raise ValueError(
                "the stratified coupling takes half of each batch, so batch_size must be even, "
                f"got the odd {batch_size}"
            )

    def forward(
        self, first: Tensor, second: Tensor, redraw: Callable[[], Tensor], generator: Generator
    ) -> Tensor:
        self.check(first.shape[1])
        # The positions of a batch are exchangeable, so the first half is as random as any.
        half = first.shape[1] // 2
        return torch.cat([first[:, :half], second[:, :half]], dim=1)


class AntitheticCoupling(Coupling):
    """Two coarse chains, one on each fine batch, whose average cancels the batches' noise."""

    members = 2

    def forward(
        self, first: Tensor, second: Tensor, redraw: Callable[[], Tensor], generator: Generator
    ) -> Tensor:
        return torch.cat([first, second])


COUPLINGS: dict[str, type[Coupling]] = {
    "independent": IndependentCoupling,
    "union": UnionCoupling,
    "stratified": StratifiedCoupling,
    "antithetic": AntitheticCoupling,
}


def resolve_coupling(coupling: str | Coupling) -> Coupling:
    """Return the coupling of that name, or the one given."""
    if isinstance(coupling, Coupling):
        return coupling
    return COUPLINGS[one_of("coupling", coupling, COUPLINGS)]()


def coupling_name(coupling: Coupling) -> str:
    """Undo `resolve_coupling`, for display."""
    names = {kind: name for name, kind in COUPLINGS.items()}
    return names.get(type(coupling), type(coupling).__name__)
