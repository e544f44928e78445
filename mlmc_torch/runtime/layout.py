"""Flatten a tensor or a dict of tensors to one axis of components, and back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

Tree: TypeAlias = Tensor | dict[str, Tensor]
# The tensors of a `Tree` by name. A lone tensor has the name None.
Named: TypeAlias = dict[str | None, Tensor]


def leaves(tree: Any, what: str) -> Named:
    """Return the tensors of ``tree`` by name; a lone tensor has the name ``None``."""
    named = dict(tree) if isinstance(tree, Mapping) else {None: tree}
    if not named:
        raise ValueError(f"{what} must hold at least one tensor, got an empty dict")
    for name, leaf in named.items():
        if not isinstance(leaf, Tensor) or leaf.is_complex():
            kind = leaf.dtype if isinstance(leaf, Tensor) else type(leaf).__name__
            where = "" if name is None else f" under {name!r}"
            raise TypeError(f"{what} must be a real tensor or a dict of them, got {kind}{where}")
    return named


@dataclass(frozen=True)
class Layout:
    """The names and shapes of one value's tensors."""

    shapes: dict[str | None, tuple[int, ...]]

    @classmethod
    def of(cls, named: Mapping[str | None, Tensor], batch_dims: int = 0) -> "Layout":
        """Read the layout off tensors that have ``batch_dims`` leading axes."""
        return cls({name: tuple(leaf.shape[batch_dims:]) for name, leaf in named.items()})

    @property
    def sizes(self) -> list[int]:
        """The number of components of each tensor."""
        return [math.prod(shape) for shape in self.shapes.values()]

    @property
    def size(self) -> int:
        """The number of components in all."""
        return sum(self.sizes)

    def flatten(self, named: Mapping[str | None, Tensor], batch: tuple[int, ...] = ()) -> Tensor:
        """Join tensors of shape ``(*batch, *shape)`` into one of shape ``(*batch, size)``."""
        sizes = zip(self.shapes, self.sizes, strict=True)
        parts = [named[name].reshape(*batch, size) for name, size in sizes]
        return parts[0] if len(parts) == 1 else torch.cat(parts, dim=-1)

    def split(self, flat: Tensor) -> Named:
        """Undo `flatten`, keeping the leading axes of ``flat``."""
        parts = flat.split(self.sizes, dim=-1) if len(self.shapes) > 1 else (flat,)
        return {
            name: part.reshape((*flat.shape[:-1], *shape))
            for (name, shape), part in zip(self.shapes.items(), parts, strict=True)
        }

    def unflatten(self, flat: Tensor) -> Tree:
        """Like `split`, but in the user's form: a lone tensor or a dict."""
        return as_tree(self.split(flat))

    def label(self, component: int, lone: str = "value") -> str:
        """Name a component, as in ``w[2, 0]``."""
        for (name, shape), size in zip(self.shapes.items(), self.sizes, strict=True):
            if component < size:
                index = ", ".join(map(str, np.unravel_index(component, shape))) if shape else ""
                return f"{lone if name is None else name}{f'[{index}]' if shape else ''}"
            component -= size
        raise IndexError(component)


def as_tree(named: Mapping[str | None, Tensor]) -> Tree:
    """Undo `leaves`."""
    if None in named:
        return named[None]
    return {name: leaf for name, leaf in named.items() if name is not None}


def flattened(tree: object, axes: int = 0) -> Tensor:
    """Join a tensor's or a dict's components on one axis, after the first ``axes``."""
    named = leaves(tree, "the quantity")
    return Layout.of(named, axes).flatten(named, next(iter(named.values())).shape[:axes])
