"""What a term of a regression is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from torch import Tensor

from mlmc_torch.regression.matrices import Array, Sparse
from mlmc_torch.regression.parameters import Parameter, Params

Shape: TypeAlias = tuple[int, ...]


class Drawn(NamedTuple):
    """A fit's draws, as a prediction uses them.

    Attributes:
        values: Each parameter's draws, ``(draws, *shape)``.
        chosen: The numbers of the draws to use.
        seed: For whatever new rows need that the fit has not seen.
        is_joint: Whether rows will be read together, and not each on its own.
    """

    values: Mapping[str, np.ndarray]
    chosen: np.ndarray
    seed: tuple[int, ...]
    is_joint: bool


class Term(ABC):
    """A part Z u of η: the design Z, the ``effects`` u with their prior, and their ``scales``.

    A term holds no data. Its methods take its ``arrays``, which have a row for each observation.
    Each output has effects of its own, in ``groups`` blocks of ``width``.

    Attributes:
        outputs: The family's. These axes come first in every parameter.
    """

    groups: int
    outputs: Shape

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of one output's effects in a block."""

    @property
    @abstractmethod
    def effects(self) -> Parameter:
        """The unknowns that η is linear in."""

    @property
    def scales(self) -> tuple[Parameter, ...]:
        """The parameters of the effects' prior. The first is their size."""
        return ()

    @property
    @abstractmethod
    def shapes(self) -> dict[str, Shape]:
        """The shape of each of its parameters, by name. They are what a fit saves of the term."""

    @abstractmethod
    def matrix(self, *arrays: Any) -> Sparse | Array:
        """Return Z, whose columns run over the groups for one place in a block after another."""

    @abstractmethod
    def arranged(self, values: Tensor) -> Tensor:
        """Return ``effects``, from ``(n, outputs, columns of Z)``."""

    @abstractmethod
    def predictor(self, params: Params, *arrays: Tensor) -> Tensor:
        """Return Z u, ``(rows, outputs)``, for one value of the parameters."""

    @abstractmethod
    def at_new_rows(self, drawn: Drawn, *arrays: Array) -> Callable[[slice], Array]:
        """Return a function that gives Z u for some of these rows, ``(rows, outputs, draws)``."""

    def whitener(self, scales: Params) -> Tensor | None:
        """Return the triangular matrix that makes a block standard normal, all outputs together.

        Any axes of chains stay in front. There is none if ``effects`` has a prior of its own.
        """
        return None


class RandomEffects(Term):
    """A term whose effects are normal, given its scales."""

    name: str

    @property
    @abstractmethod
    def arrays(self) -> int:
        """How many arrays it takes."""

    @abstractmethod
    def log_prior(self, params: Params) -> Tensor:
        """Return the effects' log density, for one value of the parameters."""

    @abstractmethod
    def start(self, prior_scale: Tensor, unit: Tensor | float, *arrays: Tensor) -> Params:
        """Return starting parameters, given the scale of their size's prior and the unit of η."""

    @abstractmethod
    def standardised(self, size_of: Callable[[Array], Array], *arrays: Array) -> list[Array]:
        """Return the ``size_of`` its columns, and then its arrays with those divided by it."""
