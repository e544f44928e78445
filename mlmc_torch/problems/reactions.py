"""Reaction networks whose moments are known."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.problems.entry import with_truth
from mlmc_torch.reactions.expectation import ReactionExpectation
from mlmc_torch.reactions.network import ReactionNetwork
from mlmc_torch.runtime.arguments import integer, positive


def birth_death(
    birth: float = 0.5,
    death: float = 1.0,
    immigration: float = 5.0,
    start: int = 20,
    horizon: float = 2.0,
    **options: Any,
) -> ReactionExpectation:
    """The ``"mean"`` and ``"variance"`` of a population with births, deaths and immigration.

    The variance is the mean square about the true mean.
    """
    from scipy.linalg import expm

    reactions = {"X -> 2 X": birth, "X -> 0": death, "0 -> X": immigration}
    network, growth = _network(reactions, options), birth - death
    # The equations for (1, mean, variance) are closed and linear.
    flow = [[0, 0, 0], [immigration, growth, 0], [immigration, birth + death, 2 * growth]]
    _, mean, variance = expm(positive("horizon", horizon) * np.array(flow)) @ [1, start, 0]

    def moments(x: Tensor) -> dict[str, Tensor]:
        return {"mean": x[:, 0], "variance": (x[:, 0] - mean).square()}

    problem = ReactionExpectation(network, [start], horizon, moments, **options)
    return with_truth(problem, {"mean": mean, "variance": variance})


def gene_expression(horizon: float = 1.0, **options: Any) -> ReactionExpectation:
    """The mean counts of a gene's messenger ``"M"`` and protein ``"P"``, from none of either."""
    transcription, translation, decay, loss = 25.0, 100.0, 2.0, 1.0
    reactions = {
        "0 -> M": transcription,
        "M -> M + P": translation,
        "M -> 0": decay,
        "P -> 0": loss,
    }
    problem = ReactionExpectation(_network(reactions, options), {}, horizon, **options)
    plateau = transcription / decay
    fast, slow = math.exp(-decay * horizon), math.exp(-loss * horizon)
    protein = translation * plateau * ((1 - slow) / loss - (slow - fast) / (decay - loss))
    return with_truth(problem, {"M": plateau * (1 - fast), "P": protein})


def dimerisation(
    binding: float = 0.01,
    unbinding: float = 0.5,
    start: int = 100,
    horizon: float = 1.0,
    **options: Any,
) -> ReactionExpectation:
    """The mean counts of ``2 A ⇌ B`` from ``start`` monomers, known from the master equation."""
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import expm_multiply

    network = _network({"2 A -> B": binding, "B -> 2 A": unbinding}, options)
    problem = ReactionExpectation(network, [integer("start", start, 2), 0], horizon, **options)
    dimers = np.arange(start // 2 + 1.0)
    monomers = start - 2 * dimers
    up, down = binding * monomers * (monomers - 1), unbinding * dimers
    diagonals: Any = [up[:-1], -up - down, down[1:]]
    flow = diags_array(diagonals, offsets=[-1, 0, 1]).tocsc()
    law = expm_multiply(horizon * flow, (dimers == 0).astype(float))
    return with_truth(problem, {"A": law @ monomers, "B": law @ dimers})


def _network(reactions: dict[str, float], options: dict[str, Any]) -> ReactionNetwork:
    """Return the network, and remove its ``dtype`` and ``device`` from ``options``."""
    dtype, device = options.pop("dtype", torch.float64), options.pop("device", None)
    return ReactionNetwork(reactions).to(device, dtype)
