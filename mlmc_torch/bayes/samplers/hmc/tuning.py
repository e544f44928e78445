"""What a warm-up arrives at."""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from mlmc_torch.bayes.samplers.hmc.kernel import Kernel, State
from mlmc_torch.multilevel.reasons import Reason
from mlmc_torch.runtime.layout import Tree


@dataclass(frozen=True)
class HMCTuning:
    """A tuned kernel, and chains that have reached its law.

    Attributes:
        group: How many chains advance in one batch.
        passes: The warm-up's passes over the data.
        smooth_draws: Its last draws, if it found no wall or jump, so that the score has mean zero.
        concerns: Reasons not to trust an error bar.
        notes: Other remarks, such as a check that was not run.
        has_given_step: Whether the user chose the step, which a run then leaves as it is.
    """

    kernel: Kernel
    state: State
    group: int
    passes: float
    smooth_draws: State | None = None
    concerns: tuple[Reason, ...] = ()
    notes: tuple[str, ...] = ()
    has_given_step: bool = False

    @property
    def gradient_cost(self) -> float:
        """The work of one chain's step, in minibatch rows."""
        return self.kernel.density.step_cost + self.kernel.density.sweep_cost

    @property
    def settings(self) -> dict[str, Any]:
        """The choices, for a result to show."""
        return {
            "sampler": "HMC",
            "chains": len(self.state.z),
            "batch_size": self.kernel.density.rows,
            "step_size": self.kernel.step_size,
            "steps": self.kernel.steps,
        }

    def parameters(self, z: Tensor) -> Tree:
        """Return the model's own parameters at the positions ``z``."""
        return self.kernel.density.model.space.constrain(self.kernel.reference(z))
