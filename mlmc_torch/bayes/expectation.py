"""Posterior expectations as a problem for the driver."""

from functools import partial

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.posterior import Posterior, log_density
from mlmc_torch.bayes.samplers.choice import cheapest, resolve_sampler, setback_of
from mlmc_torch.bayes.samplers.hmc.problem import HMCProblem
from mlmc_torch.bayes.samplers.hmc.sampler import HMC
from mlmc_torch.bayes.samplers.hmc.stored import warmed_up
from mlmc_torch.bayes.samplers.hmc.tuning import HMCTuning
from mlmc_torch.bayes.samplers.langevin.levels import Horizon, PosteriorLevels, Quantity, levels_of
from mlmc_torch.bayes.samplers.langevin.pilot.stages import tune
from mlmc_torch.bayes.samplers.langevin.pilot.stored import (
    remembered_tuning,
)
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import Tuning
from mlmc_torch.bayes.samplers.langevin.samplers import SGLD, PlainSGLD
from mlmc_torch.multilevel.choice import Choosing, Outlook, Setback
from mlmc_torch.multilevel.piloted import Piloted
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.runtime.arguments import function
from mlmc_torch.runtime.layout import leaves
from mlmc_torch.runtime.streams import Streams


class PosteriorExpectation(Piloted, Choosing):
    """The posterior mean of a function of the parameters, for `estimate`.

    With a Langevin sampler, level 0 takes Sobol points of a Gaussian and reads no data, level 1
    corrects it with a chain, and each later level halves the step and lengthens the horizon. With
    `SGLD.plain`, level 0 is already a chain. `HMC` has exact chains in place of levels.

    Args:
        posterior: The model and its data.
        quantity: Maps one value of the parameters to a tensor or a dict of tensors. The default
            is the parameters themselves.
        sampler: By default `estimate` chooses between ``KineticSGLD()`` and ``HMC()``, and a note
            in the result says why. Whatever needs levels gets ``KineticSGLD()``.
        horizon: Maps a level to the time for which its chains run, and must grow without bound.
            It is rounded up to whole steps of the coarsest chain. The default comes from how fast
            the pilot's chains contract.
    """

    # The sampler, if the user gave none.
    _default: SGLD | HMC | None = None

    def __init__(
        self,
        posterior: Posterior,
        quantity: Quantity | None = None,
        *,
        sampler: SGLD | HMC | None = None,
        horizon: Horizon | None = None,
    ) -> None:
        if not isinstance(posterior, Posterior):
            raise TypeError(f"posterior must be a Posterior, got {type(posterior).__name__}")
        if quantity is not None:
            function("quantity", quantity, "(params) -> tensor or dict of tensors")
        if horizon is not None:
            function("horizon", horizon, "(level) -> time, such as lambda level: 3 * (level + 1)")
        self.posterior, self.quantity, self.horizon = posterior, quantity, horizon
        self.sampler = resolve_sampler(sampler)
        self._default = self.sampler if sampler is None else None
        if isinstance(sampler, HMC) and horizon is not None:
            raise ValueError(
                "horizon is only for Langevin samplers; HMC's chains run as long as needed"
            )

    def prepare(self, streams: Streams) -> Problem:
        density, sampler = self._checked_density(), self.sampler
        generator = streams.generator(density.model.start.device)
        if isinstance(sampler, HMC):
            return self._problem(warmed_up(density, sampler, generator, quantity=self.quantity))
        tuning = remembered_tuning(
            density, sampler, generator, lambda: tune(density, sampler, generator), self.quantity
        )
        return self._problem(tuning)

    def _prepare_cheapest(self, streams: Streams, setback: Setback | None) -> Problem:
        if not self._chooses or isinstance(self.sampler, HMC):
            return self.prepare(streams)
        density = self._checked_density()
        generator = partial(streams.generator, density.model.start.device)
        return self._problem(
            cheapest(density, self.sampler, generator, quantity=self.quantity, setback=setback)
        )

    def _setback(self, prepared: Problem, outlook: Outlook) -> Setback | None:
        if self._chooses and isinstance(prepared, PosteriorLevels) and prepared.tuning.was_chosen:
            return setback_of(prepared.tuning, outlook)
        return None

    @property
    def _chooses(self) -> bool:
        """Whether the user has asked for nothing that only levels have. A subclass's pilot does."""
        is_ours = type(self).prepare is PosteriorExpectation.prepare
        return is_ours and self.sampler is self._default and self.horizon is None

    def _checked_density(self) -> LogDensity:
        if self.quantity is not None:
            leaves(self.quantity(self.posterior.init), "what quantity returns")
        return log_density(self.posterior, as_written=isinstance(self.sampler, PlainSGLD))

    def _problem(self, tuning: Tuning | HMCTuning) -> Problem:
        if isinstance(tuning, HMCTuning):
            return HMCProblem.fitted(tuning, self.quantity)
        return levels_of(tuning, self.quantity, self.horizon)
