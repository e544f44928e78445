"""What can be seen to be wrong with chains' draws of the parameters."""

import math

import torch
from torch import Tensor

from mlmc_torch.bayes.draws import LONE_NAME
from mlmc_torch.runtime.layout import Layout, Tree, leaves

# Beyond these, in standard deviations and as R-hat, the user is warned.
_LARGE_BIAS, LARGE_R_HAT = 0.1, 1.1
# Shares of the draws that may diverge unremarked. The rare short steps make up for a few.
_FEW_DIVERGENCES = 0.005
_STUCK = "the chains never moved in {name}: raise step_size, or use float64"
_UNMIXED = (
    "the chains have not mixed: split R-hat is {size:.2f} for {name}. Take more draws, or raise "
    "thin and warmup"
)
_BIASED = "the step size biases {name} by over {size:.2f} sd: lower the sampler's step_size"


def divergence_faults(divergent: Tensor | None) -> list[str]:
    """Say so if many draws followed a divergence."""
    count = 0 if divergent is None else int(divergent.sum())
    if divergent is None or count <= 1 + _FEW_DIVERGENCES * divergent.numel():
        return []
    return [
        f"{count:,} of {divergent.numel():,} draws followed a divergence, so the chains "
        "may miss a narrow region: reparametrise the model, or lower HMC's step_size"
    ]


def parameter_faults(values: Tensor, biases: Tensor, init: Tree) -> list[str]:
    """Name the worst parameter of each kind of trouble. ``init`` gives the names."""
    layout = Layout.of(leaves(init, "init"))
    draws, half = values.shape[1], values.shape[1] // 2
    if draws < 4:
        return []
    variances, means = zip(
        *(torch.var_mean(chain, 0) for part in values.split(half, 1)[:2] for chain in part),
        strict=True,
    )
    within, between = torch.stack(variances).mean(0), torch.stack(means).var(0)
    r_hat = ((half - 1) / half + between / within).sqrt()
    clear_bias = (biases[::2].abs() - 3 * biases[1::2]).amax(0) / (within + between).sqrt()
    # Short chains differ by chance alone.
    chance = 3 * math.sqrt(math.log(2 * layout.size) / len(means)) / half + 1 / half
    cases = [
        ((within == 0).double(), 0, _STUCK),
        (r_hat, LARGE_R_HAT + chance, _UNMIXED),
        (clear_bias, _LARGE_BIAS, _BIASED),
    ]
    faults = []
    for scores, limit, text in cases:
        size, worst = scores.nan_to_num(0, 0, 0).max(0)
        if size > limit:
            faults.append(text.format(name=layout.label(int(worst), LONE_NAME), size=float(size)))
    return faults
