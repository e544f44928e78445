"""A network of reactions, written as ``"2 A + B -> C"`` or as two matrices, and their rates."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import torch
from torch import Tensor, nn

from mlmc_torch.runtime.arguments import function

Propensity: TypeAlias = Callable[[Tensor, Tensor], Tensor]
_TERM = re.compile(r"(\d*)\s*\*?\s*([^\W\d]\w*)")
_NOTHING = ("", "0", "∅")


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
        self.species, reactants, products = _stoichiometry(reactions, species)
        self.reactions, self.propensity = _written(self.species, reactants, products), propensity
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


def _stoichiometry(
    reactions: Any, species: Sequence[str] | None
) -> tuple[tuple[str, ...], Tensor, Tensor]:
    """Return the species, and the reactants and products ``(reactions, species)``."""
    if species is not None and (isinstance(species, str) or len(set(species)) != len(species)):
        raise ValueError(f"species must be a list of distinct names, got {species!r}")
    if isinstance(reactions, str):
        reactions = [reactions]
    if isinstance(reactions, list | tuple) and reactions:
        if all(isinstance(reaction, str) for reaction in reactions):
            return _from_text(reactions, species)
        if len(reactions) == 2 and not any(isinstance(side, str) for side in reactions):
            return _from_matrices(reactions, species)
    raise TypeError(
        "reactions must be a list such as ['A + B -> C', 'C -> 0'], or the pair of matrices "
        f"(reactants, products), got {reactions!r}"
    )


def _written(species: Sequence[str], reactants: Tensor, products: Tensor) -> tuple[str, ...]:
    """Return each reaction as text."""

    def side(numbers: list[int]) -> str:
        terms = zip(numbers, species, strict=True)
        return " + ".join(name if k == 1 else f"{k} {name}" for k, name in terms if k) or "0"

    pairs = zip(reactants.tolist(), products.tolist(), strict=True)
    return tuple(f"{side(left)} -> {side(right)}" for left, right in pairs)


def _from_text(
    reactions: Sequence[str], species: Sequence[str] | None
) -> tuple[tuple[str, ...], Tensor, Tensor]:
    sides = [_parse(reaction) for reaction in reactions]
    found = tuple(dict.fromkeys(name for pair in sides for side in pair for name in side))
    names = found if species is None else tuple(species)
    if missing := [name for name in found if name not in names]:
        raise ValueError(f"the reactions mention {missing}, which species={list(names)} lacks")
    if not names:
        raise ValueError(f"the reactions must mention a species, got {list(reactions)}")
    table = torch.tensor([[[side[name] for name in names] for side in pair] for pair in sides])
    return names, table[:, 0], table[:, 1]


def _parse(reaction: str) -> list[Counter[str]]:
    sides = re.split(r"-+>|→", reaction)
    if len(sides) != 2 or "<" in reaction:
        raise ValueError(
            f"a reaction must have one arrow, as in '2 A + B -> C', got {reaction!r}; "
            "write a reversible reaction as two"
        )
    counts: list[Counter[str]] = [Counter(), Counter()]
    for side, count in zip(sides, counts, strict=True):
        for term in () if side.strip() in _NOTHING else side.split("+"):
            if not (match := _TERM.fullmatch(term.strip())):
                raise ValueError(
                    f"cannot read {term.strip()!r} in {reaction!r}: expected a name with an "
                    "optional whole number in front, such as '2 A', or '0' for an empty side"
                )
            count[match[2]] += int(match[1] or 1)
    return counts


def _from_matrices(
    pair: Sequence[Any], species: Sequence[str] | None
) -> tuple[tuple[str, ...], Tensor, Tensor]:
    reactants, products = (torch.as_tensor(side).detach().cpu() for side in pair)
    if reactants.ndim != 2 or reactants.shape != products.shape or not reactants.numel():
        raise ValueError(
            "reactants and products must both have shape (reactions, species), "
            f"got {tuple(reactants.shape)} and {tuple(products.shape)}"
        )
    for name, side in (("reactants", reactants), ("products", products)):
        require_counts(name, side)
    width = reactants.shape[1]
    names = tuple(f"X{index}" for index in range(width)) if species is None else tuple(species)
    if len(names) != width:
        raise ValueError(f"species must name each of the {width} columns, got {list(names)}")
    return names, reactants.long(), products.long()


def require_counts(name: str, values: Tensor) -> None:
    """Refuse anything but whole numbers from zero up."""
    values = values.double()
    if len(wrong := values[~((values >= 0) & (values % 1 == 0))]):
        raise ValueError(f"{name} must hold whole numbers from 0 up, got {wrong[0].item():g}")
