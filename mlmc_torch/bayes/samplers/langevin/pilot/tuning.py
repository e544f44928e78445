"""The settings that a pilot arrives at, and the chains that they define."""

import math
from dataclasses import dataclass
from typing import Any

from torch import Generator, Tensor

from mlmc_torch.bayes.samplers.langevin.chains import Chain
from mlmc_torch.bayes.samplers.langevin.couplings import coupling_name
from mlmc_torch.bayes.samplers.langevin.gradients import Gradient
from mlmc_torch.bayes.samplers.langevin.samplers import SGLD, PlainSGLD
from mlmc_torch.bayes.transforms.affine import Reference
from mlmc_torch.multilevel.reasons import Reason
from mlmc_torch.runtime.layout import Tree
from mlmc_torch.stepping.contraction import Contraction

DIVERGENCE_REMEDY = (
    "Lower the sampler's step_size, declare every bound in `constraints`, and write the model "
    "with stable functions such as logsigmoid and logsumexp."
)


@dataclass(frozen=True)
class Tuning:
    """What the pilot chose and found.

    Attributes:
        sampler: The scheme.
        gradient: The gradient estimate, which holds the density and the reference.
        step_size: The coarsest step.
        origin: How the reference was found, for display.
        contraction: How fast chains forget their start; ``None`` if that was not measured.
        last_state: The state in which the pilot's chains ended.
        concerns: Reasons not to trust an error bar.
        notes: Other remarks, such as a check that was not run.
        was_chosen: Whether the library chose this sampler, and so may still change over.
    """

    sampler: SGLD
    gradient: Gradient
    step_size: float
    origin: str
    contraction: Contraction | None = None
    last_state: Tensor | None = None
    concerns: tuple[Reason, ...] = ()
    notes: tuple[str, ...] = ()
    was_chosen: bool = False

    @property
    def reference(self) -> Reference:
        """The map from the chains' coordinates to the unconstrained parameters."""
        return self.gradient.reference

    @property
    def is_plain(self) -> bool:
        """Whether the chains are the paper's, which move in the model's own units."""
        return isinstance(self.sampler, PlainSGLD)

    @property
    def weak_order(self) -> float:
        """The power of the step size in the bias. Minibatch noise is of first order."""
        return 1.0 if self.gradient.batch_size else self.sampler.exact_gradient_order

    @property
    def settings(self) -> dict[str, Any]:
        """The choices, for a result to show."""
        return {
            "sampler": type(self.sampler).__name__,
            "reference": self.origin,
            "batch_size": self.gradient.batch_size or self.gradient.density.rows,
            "coupling": coupling_name(self.sampler.coupling),
            "step_size": self.step_size,
        }

    def chain(self, halvings: int = 0, gaussian: bool = False) -> Chain:
        """Return the chain with the step halved so often; ``gaussian`` leaves out the remainder."""
        gradient = None if gaussian else self.gradient
        return self.sampler.chain(gradient, self.step_size / 2**halvings, self.reference.mean)

    def start(self, n: int, generator: Generator) -> Tensor:
        """Return the state in which ``n`` chains start."""
        z = self.sampler.first_positions(n, self.reference.mean, generator)
        return self.chain().start(z, generator)

    def steps(self, time: float) -> int:
        """Return the number of coarsest steps that covers ``time``."""
        return max(1, math.ceil(time / self.step_size - 1e-9))

    def parameters(self, z: Tensor) -> Tree:
        """Return the model's own parameters at the positions ``z``."""
        return self.gradient.density.model.space.constrain(self.reference(z))
