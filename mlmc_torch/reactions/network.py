"""A network of reactions, and how fast each one fires."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from mlmc_torch.reactions.notation import stoichiometry, written
from mlmc_torch.runtime.arguments import function

Propensity: TypeAlias = Callable[[Tensor, Tensor], Tensor]


class ReactionNetwork(nn.Module):
    """Species whose counts change by reactions that fire at random times.

    Args:
        reactions: A dict such as ``{"2 A -> B": 0.1, "B -> 0": 2.0}``, of reactions and their
            rates; a list of such reactions; or the pair of matrices ``(reactants, products)``,
            each ``(reactions, species)``.
        rates: The constants of mass action, ``(reactions,)``. ``2 A + B -> C`` fires at
            ``rate * A * (A − 1) * B``. A tensor sets the network's floating type and device;
            otherwise they are float64 and the CPU.
        propensity: In place of ``rates``, maps times ``(B,)`` and counts ``(B, species)`` to the
            firing rates ``(B, reactions)``. A reaction that would take more of a species than
            there is has rate zero, whatever this returns.
        species: The names, in the order of the counts. By default, in order of first mention.

    Attributes:
        species: The names of the species.
        reactions: Each reaction as text.
        change: What one firing adds to each count, ``(reactions, species)``.
    """

    change: Tensor
    rates: Tensor | None
    _columns: Tensor
    _taken: Tensor

    def __init__(
        self,
        reactions: Any,
        rates: Any = None,
        *,
        propensity: Propensity | None = None,
        species: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        if isinstance(reactions, Mapping):
            if rates is not None:
                raise ValueError("rates were given twice: in the dict of reactions, and as rates=")
            reactions, rates = list(reactions), list(reactions.values())
        if (rates is None) == (propensity is None):
            raise ValueError(
                "give either rates, for mass action, or propensity=lambda t, x: ..., "
                f"got {'neither' if rates is None else 'both'}"
            )
        if propensity is not None:
            function("propensity", propensity, "(t, x) -> (B, reactions)")
        self.species, reactants, products = stoichiometry(reactions, species)
        self.reactions, self.propensity = written(self.species, reactants, products), propensity
        if rates is not None and not (torch.is_tensor(rates) and rates.is_floating_point()):
            rates = torch.as_tensor(rates, dtype=torch.float64)
        like = torch.zeros((), dtype=torch.float64) if rates is None else rates
        needed = reactants if propensity is None else (reactants - products).clamp(min=0)
        columns, taken = _factors(needed)
        self.register_buffer("rates", None if rates is None else torch.atleast_1d(rates.detach()))
        self.register_buffer("change", (products - reactants).to(like))
        self.register_buffer("_columns", columns.to(like.device), persistent=False)
        self.register_buffer("_taken", taken.to(like), persistent=False)
        self.check_rates()

    def forward(self, t: Tensor, x: Tensor) -> Tensor:
        """Return the firing rates ``(B, reactions)`` at times ``(B,)`` and counts ``(B, species)``.

        A negative count acts as zero.
        """
        padded = nn.functional.pad(x, (0, 1), value=1.0)
        ways = None
        for columns, taken in zip(self._columns, self._taken, strict=True):
            factor = (padded[:, columns] - taken).clamp_(min=0)
            ways = factor if ways is None else ways.mul_(factor)
        assert ways is not None, "every reaction has a factor, if only the padding"
        if self.rates is not None:
            return ways * self.rates
        assert self.propensity is not None, "a network has rates or a propensity"
        rates = self.propensity(t, x.clamp(min=0))
        if not isinstance(rates, Tensor) or rates.shape != ways.shape:
            found = tuple(rates.shape) if isinstance(rates, Tensor) else type(rates).__name__
            raise ValueError(
                f"propensity must return a tensor of shape (B, reactions) = {tuple(ways.shape)}, "
                f"got {found}; join the reactions' rates with torch.stack([...], dim=1)"
            )
        return torch.where(ways > 0, rates.to(x.dtype), 0.0)

    def check_rates(self) -> None:
        """Refuse rate constants that are negative, not finite, or not one for each reaction."""
        if self.rates is None:
            return
        if self.rates.shape != (len(self.reactions),):
            raise ValueError(
                f"rates must hold one number for each of the {len(self.reactions)} reactions, "
                f"got shape {tuple(self.rates.shape)}"
            )
        for reaction, rate in zip(self.reactions, self.rates.tolist(), strict=True):
            if not 0 <= rate < torch.inf:
                raise ValueError(
                    f"the rate of '{reaction}' must be finite and not negative, got {rate:g}; "
                    "write a reverse flow as a separate reaction"
                )

    def extra_repr(self) -> str:
        return f"species={list(self.species)}, reactions={list(self.reactions)}"


def _factors(needed: Tensor) -> tuple[Tensor, Tensor]:
    """Write each reaction's falling factorial as ``Π_j (x[columns[j]] − taken[j])``.

    Both results are ``(highest order, reactions)``. Reactions of lower order are padded with the
    column after the last species, which holds ones.
    """
    rows = [[(i, j) for i, k in enumerate(row) for j in range(k)] for row in needed.tolist()]
    order, padding = max(1, *map(len, rows)), (needed.shape[1], 0)
    table = torch.tensor([row + [padding] * (order - len(row)) for row in rows])
    return table[..., 0].T.contiguous(), table[..., 1].T.contiguous()
