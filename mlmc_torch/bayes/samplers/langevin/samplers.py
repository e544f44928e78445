"""The samplers that users choose between. Whatever is left as ``None``, a pilot decides."""

from torch import Generator, Tensor, nn

from mlmc_torch.bayes.samplers.langevin.chains import (
    Chain,
    EulerChain,
    ExponentialChain,
    KineticChain,
)
from mlmc_torch.bayes.samplers.langevin.couplings import Coupling, resolve_coupling
from mlmc_torch.bayes.samplers.langevin.gradients import Gradient
from mlmc_torch.runtime.arguments import integer, positive
from mlmc_torch.runtime.streams import normal


class SGLD(nn.Module):
    """Stochastic-gradient Langevin dynamics, whitened by a Gaussian fitted to the posterior.

    The Gaussian's own drift is integrated exactly. Only the remainder is estimated, from
    minibatches that favour influential rows, with a second-order control variate.

    Args:
        step_size: The coarsest step, in whitened time, where the Gaussian relaxes in about 1.
        batch_size: Rows in a minibatch. As many as the data has, or more, means exact gradients.
        coupling: How a coarse step's minibatch comes from two fine ones: ``"independent"``,
            ``"union"``, ``"stratified"`` or ``"antithetic"``.
    """

    longest_step = 0.5
    exact_gradient_order = 1.0

    def __init__(
        self,
        step_size: float | None = None,
        batch_size: int | None = None,
        coupling: str | Coupling = "antithetic",
    ) -> None:
        super().__init__()
        self.step_size = None if step_size is None else positive("step_size", step_size)
        self.batch_size = None if batch_size is None else integer("batch_size", batch_size)
        self.coupling = resolve_coupling(coupling)
        if self.batch_size is not None:
            self.coupling.check(self.batch_size)

    @staticmethod
    def plain(
        step_size: float, batch_size: int | None = None, coupling: str | Coupling = "union"
    ) -> "PlainSGLD":
        """Return the algorithm of Giles, Majka, Szpruch, Vollmer and Zygalakis (2020) as printed.

        It takes Euler steps from the mode, ``x′ = x + h ∇ + √(2h) ξ``, where ∇ is the prior's
        gradient plus N / s times that of s rows drawn uniformly with replacement. ``step_size``
        is level 0's h, in the model's own units. Without ``batch_size``, gradients are exact.
        """
        return PlainSGLD(positive("step_size", step_size), batch_size, coupling)

    def chain(self, gradient: Gradient | None, step_size: float, like: Tensor) -> Chain:
        """Bind the scheme to a gradient and a step, for states of the type of ``like``."""
        return ExponentialChain(gradient, self.coupling, step_size)

    def first_positions(self, n: int, like: Tensor, generator: Generator) -> Tensor:
        """Return where ``n`` chains start: on the reference Gaussian, whose mean is ``like``."""
        return normal((n, len(like)), like, generator)

    def extra_repr(self) -> str:
        return f"step_size={self.step_size}, batch_size={self.batch_size}"


class PlainSGLD(SGLD):
    """What `SGLD.plain` returns."""

    def chain(self, gradient: Gradient | None, step_size: float, like: Tensor) -> Chain:
        return EulerChain(gradient, self.coupling, step_size)

    def first_positions(self, n: int, like: Tensor, generator: Generator) -> Tensor:
        return like.new_zeros(n, len(like))


class KineticSGLD(SGLD):
    """`SGLD` with a velocity, stepped by a UBU splitting. This is the default on big data.

    With exact gradients it is of second order, and it takes longer steps where the posterior is
    far from Gaussian. ``friction`` is in whitened time, where 2 damps the Gaussian critically.
    """

    longest_step = 1.0
    exact_gradient_order = 2.0

    def __init__(
        self,
        step_size: float | None = None,
        batch_size: int | None = None,
        coupling: str | Coupling = "antithetic",
        friction: float = 1.8,
    ) -> None:
        super().__init__(step_size, batch_size, coupling)
        self.friction = positive("friction", friction)

    def chain(self, gradient: Gradient | None, step_size: float, like: Tensor) -> Chain:
        return KineticChain(gradient, self.coupling, step_size, self.friction, like)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, friction={self.friction}"
