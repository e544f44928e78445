import torch

from mlmc_torch.reactions.leaping import _poisson
from mlmc_torch.runtime.streams import Streams


def test_successive_counts_are_independent(device):
    n, generator = 40_000, Streams(0).generator(device)
    means = torch.full((n,), 50.0, device=device)
    counts = torch.stack([_poisson(means, generator) for _ in range(2)])
    assert abs(float(torch.corrcoef(counts)[0, 1])) < 4 / n**0.5
