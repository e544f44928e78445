"""The exact sampler, as users choose it."""

from torch import nn

from mlmc_torch.runtime.arguments import integer, positive

# Fewer chains could neither be tuned across, nor give an error bar by their spread.
_FEWEST_CHAINS = 16


class HMC(nn.Module):
    """Hamiltonian Monte Carlo on many chains at once, with exact gradients and an accept step.

    It needs no mode, and handles funnels, group effects and walls where the density is −∞ or NaN.
    A warm-up tunes it across the chains. Every step reads all rows, so `KineticSGLD` is faster on
    big data.

    Args:
        step_size: The leapfrog step, in units in which the posterior's sd is about 1.
        chains: How many chains run. The default is as many as take little longer than a few.
    """

    def __init__(self, step_size: float | None = None, chains: int | None = None) -> None:
        super().__init__()
        self.step_size = None if step_size is None else positive("step_size", step_size)
        self.chains = None if chains is None else integer("chains", chains, _FEWEST_CHAINS)

    def extra_repr(self) -> str:
        return f"step_size={self.step_size}, chains={self.chains}"
