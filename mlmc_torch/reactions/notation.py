"""Read reactions, written as ``"2 A + B -> C"`` or given as two matrices."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_TERM = re.compile(r"(\d*)\s*\*?\s*([^\W\d]\w*)")
_NOTHING = ("", "0", "∅")


def stoichiometry(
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


def written(species: Sequence[str], reactants: Tensor, products: Tensor) -> tuple[str, ...]:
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
