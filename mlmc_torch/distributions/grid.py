"""Pair the points or probabilities that a user asks for with the components of the output."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.runtime.layout import Layout, Tree

Indices: TypeAlias = NDArray[np.intp]


class Question(NamedTuple):
    """What was asked for: the argument's name, and its numbers as float64 on the CPU."""

    name: str
    values: Tree

    @classmethod
    def parse(
        cls, name: str, values: Any, low: float = -math.inf, high: float = math.inf
    ) -> "Question":
        """Check numbers, or a dict of them, which must lie strictly between the limits."""
        if not isinstance(values, Mapping):
            return cls(name, _numbers(name, values, low, high))
        if not values:
            raise ValueError(f"{name} must not be an empty dict")
        return cls(name, {k: _numbers(f"{name}[{k!r}]", v, low, high) for k, v in values.items()})


@dataclass(frozen=True)
class Grid:
    """One column for each number in the answer.

    Attributes:
        layout: The names and shapes of the answer.
        components: Which component of the output each column is about, ``(columns,)``.
        at: Its point or probability, ``(columns,)``.
    """

    layout: Layout
    components: Indices
    at: Array

    @classmethod
    def of(cls, question: Question, output: Layout) -> "Grid":
        """Lay a question out over an output."""
        (what, request), names = question, list(output.shapes)
        asked: Mapping[Any, Tensor]
        asked = request if isinstance(request, dict) else dict.fromkeys(names, request)
        if unknown := [name for name in asked if name not in names]:
            form = "is one tensor" if names == [None] else f"has the names {names}"
            raise ValueError(f"{what} names {unknown}, but the quantity {form}")
        numbers = output.split(torch.arange(output.size, device="cpu"))
        pairs = {name: _pair(what, values, numbers[name]) for name, values in asked.items()}
        layout = Layout({name: tuple(pair[0].shape) for name, pair in pairs.items()})
        components, at = (
            layout.flatten({name: pair[side] for name, pair in pairs.items()}).numpy().copy()
            for side in (0, 1)
        )
        return cls(layout, components, at)

    def rising(self, values: Array) -> Array:
        """Sort each component's ``values`` along `at`, which only brings them nearer the truth."""
        ordered = np.empty_like(values)
        ordered[np.lexsort((self.at, self.components))] = values[
            np.lexsort((values, self.components))
        ]
        return ordered


def _numbers(what: str, values: Any, low: float, high: float) -> Tensor:
    try:
        given = values.detach() if torch.is_tensor(values) else np.array(values, dtype=float)
        numbers = torch.as_tensor(given, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{what} must be a number or an array of them, got {values!r}") from error
    if not numbers.numel():
        raise ValueError(f"{what} must hold at least one number, got shape {tuple(numbers.shape)}")
    if len(wrong := numbers[~((numbers > low) & (numbers < high))]):
        limits = "be finite" if math.isinf(low) else f"lie strictly between {low:g} and {high:g}"
        raise ValueError(f"{what} must {limits}, got {wrong[0].item():g}")
    return numbers


def _pair(what: str, values: Tensor, numbers: Tensor) -> tuple[Tensor, Tensor]:
    """Broadcast component numbers ``shape`` and values ``()``, ``(k,)`` or ``(k, *shape)``."""
    shape, found = (*values.shape[:1], *numbers.shape), tuple(values.shape)
    if values.ndim == 1:
        values = values.reshape(-1, *[1] * numbers.ndim)
    fits = values.ndim == len(shape) and all(
        a in (1, b) for a, b in zip(values.shape, shape, strict=True)
    )
    if values.ndim and not fits:
        sizes = ", ".join(map(str, numbers.shape))
        own = f", or (k, {sizes}) to give each component its own" if sizes else ""
        raise ValueError(f"{what} must be one number or have shape (k,){own}, got shape {found}")
    return numbers.expand(shape), values.expand(shape)
