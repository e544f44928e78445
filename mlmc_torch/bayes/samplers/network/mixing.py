"""Judge a network's chains by what they predict. Its weights have too many symmetries to mix."""

import torch
from torch import Tensor

from mlmc_torch.bayes.model.batching.vectorise import without_validation
from mlmc_torch.bayes.model.spec import ModelSpec

_ROWS, _VALUES = 128, 2**22
# About this many draws are looked at, over all chains, and at least the second number from each.
_DRAWS, _LEAST_DRAWS = 256, 8


def predictive_r_hat(model: ModelSpec, values: Tensor) -> tuple[float, int]:
    """Return the median R-hat of some rows' log likelihoods, and the length of the half chains.

    ``values`` is ``(chains, draws, d)``, with four draws or more.
    """
    (chains, draws, _), data = values.shape, model.data
    half = min(draws, max(_DRAWS // chains, _LEAST_DRAWS)) // 2
    count = min(max(_VALUES // model.row_width, 8), _ROWS, data.size)
    rows = torch.linspace(0, data.size - 1, count, device=values.device).long()
    batch = data.take(rows if model.divisible else slice(None))
    chosen = torch.linspace(0, draws - 1, 2 * half).long().tolist()
    with without_validation():
        found = [
            model.log_likelihood(model.space.constrain(chain[draw]), *batch).flatten()
            for chain in values
            for draw in chosen
        ]
    scores = _normal_scores(torch.stack(found)).view(2 * chains, half, -1)
    within, between = scores.var(1).mean(0), scores.mean(1).var(0)
    return float(((half - 1) / half + between / within).sqrt().nanmedian()), half


def _normal_scores(values: Tensor) -> Tensor:
    """Replace each column by the normal quantiles of its ranks. Ties share theirs."""
    columns = values.T.contiguous()
    ordered = columns.sort(1).values
    ranks = torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True)
    return torch.special.ndtri(ranks.T.double() / (2 * len(values))).contiguous()
