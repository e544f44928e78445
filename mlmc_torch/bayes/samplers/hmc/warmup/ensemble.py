"""What passes from one stage of the warm-up to the next."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from typing import TypeAlias

from torch import Tensor

from mlmc_torch.bayes.samplers.hmc.kernel import Kernel, State
from mlmc_torch.bayes.transforms.affine import Reference
from mlmc_torch.multilevel.reasons import Reason


@dataclass(frozen=True)
class Ensemble:
    """The kernel as tuned so far, and its chains.

    Attributes:
        draws: Recent states of the chains, one after another along the first axis.
        calls: The batched gradients taken so far.
        is_smooth: Whether no wall or jump is known where the chains have settled.
        settled: Whether the last round left the chains' law as it was.
        frozen: Whether long rounds have left each chain where it was against the others.
        spreads: Whether the rounds go on widening a parameter, or raising the density, without end.
        concerns: Reasons not to trust an error bar.
        notes: Other remarks, such as a check that was not run.
    """

    kernel: Kernel
    state: State
    draws: State
    calls: int = 0
    is_smooth: bool = True
    settled: bool = False
    frozen: bool = False
    spreads: bool = False
    concerns: tuple[Reason, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def positions(self) -> Tensor:
        """Where the chains are, in the density's coordinates."""
        return self.kernel.reference(self.state.z)

    @property
    def has_run_away(self) -> bool:
        """Whether the chains keep spreading, or one is beyond any plausible size."""
        return self.spreads or not self.positions.abs().max() < 1e15

    def whitened_by(self, new: Reference) -> "Ensemble":
        """Return the same chains and draws in the coordinates of ``new``."""
        old = self.kernel.reference

        def moved(state: State) -> State:
            gradient = new.pull(old.unpull(state.gradient))
            return State(new.whiten(old(state.z)), state.value, gradient)

        kernel = replace(self.kernel, reference=new)
        return replace(self, kernel=kernel, state=moved(self.state), draws=moved(self.draws))


# A stage yields the ensemble whenever time may run out, and returns the last one.
Stage: TypeAlias = Generator[Ensemble, None, Ensemble]
