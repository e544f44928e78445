"""The time loops of Langevin chains: compiled where that can be had, and else the general ones.

Both draw the same random numbers, and so differ by rounding alone.
"""

from torch import Generator, Tensor

from mlmc_torch.bayes.samplers.langevin.chains import Chain
from mlmc_torch.bayes.samplers.langevin.compiled_loop import compiled_loop
from mlmc_torch.bayes.samplers.langevin.couplings import AntitheticCoupling
from mlmc_torch.stepping import coupled

Pair = tuple[Tensor, Tensor]


def advance(chain: Chain, state: Tensor, steps: int, generator: Generator) -> Tensor:
    """As `coupled.advance`."""
    if loop := compiled_loop(chain, state):
        return loop((chain,), (state,), steps, generator)[0]
    return coupled.advance(chain, state, steps, generator)


def advance_twins(
    chains: tuple[Chain, Chain], states: Pair, steps: int, generator: Generator
) -> Pair:
    """As `coupled.advance_twins`."""
    if loop := compiled_loop(chains[0], states[0]):
        return loop(chains, states, steps, generator)
    return coupled.advance_twins(chains, states, steps, generator)


def advance_coupled(
    fine: Chain, coarse: Chain, states: Pair, steps: int, generator: Generator
) -> Pair:
    """As `coupled.advance_coupled`."""
    if type(fine.coupling) is AntitheticCoupling and (loop := compiled_loop(fine, states[0])):
        return loop((fine, coarse), states, steps, generator)
    return coupled.advance_coupled(fine, coarse, states, steps, generator)
