"""What passes from one stage of the warm-up to the next."""

from collections.abc import Generator
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import TypeAlias

from torch import Tensor

from mlmc_torch.bayes.samplers.hmc.kernel import Kernel, State
from mlmc_torch.bayes.samplers.hmc.warmup.metric import fit_metric
from mlmc_torch.multilevel.reasons import Reason


class Progress(Enum):
    """How far the chains are from the posterior's law."""

    MOVING = auto()
    # The last round left their law as it was.
    SETTLED = auto()
    # Long rounds have left each chain where it was against the others.
    FROZEN = auto()
    # The rounds go on widening a parameter, or raising the density, without end.
    SPREADING = auto()


@dataclass(frozen=True)
class Ensemble:
    """The kernel as tuned so far, and its chains.

    Attributes:
        draws: Recent states of the chains, one after another along the first axis.
        is_smooth: Whether no wall or jump is known where the chains have settled.
        concerns: Reasons not to trust an error bar.
        notes: Other remarks, such as a check that was not run.
    """

    kernel: Kernel
    state: State
    draws: State
    is_smooth: bool = True
    progress: Progress = Progress.MOVING
    concerns: tuple[Reason, ...] = ()
    notes: tuple[str, ...] = ()

    @property
    def positions(self) -> Tensor:
        """Where the chains are, in the density's coordinates."""
        return self.kernel.reference(self.state.z)

    @property
    def has_run_away(self) -> bool:
        """Whether the chains keep spreading, or one is beyond any plausible size."""
        return self.progress is Progress.SPREADING or not self.positions.abs().max() < 1e15

    def with_step_size(self, step_size: float) -> "Ensemble":
        """Return the same chains with another step."""
        return replace(self, kernel=replace(self.kernel, step_size=step_size))

    def refitted(self, inertia: float = 0.0) -> "Ensemble":
        """Return the same chains and draws, whitened by the metric that the draws give."""
        old = self.kernel.reference
        new = fit_metric(old, self.draws.z, self.draws.gradient, inertia)

        def moved(state: State) -> State:
            gradient = new.pull(old.unpull(state.gradient))
            return State(new.inverse(old(state.z)), state.value, gradient)

        kernel = replace(self.kernel, reference=new)
        return replace(self, kernel=kernel, state=moved(self.state), draws=moved(self.draws))


# A stage yields the ensemble whenever time may run out, and returns the last one.
Stage: TypeAlias = Generator[Ensemble, None, Ensemble]
