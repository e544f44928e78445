"""Posterior expectations as a multilevel problem."""

from mlmc_torch.bayes.adaptation.pilot import tune
from mlmc_torch.bayes.adaptation.stored import pack_tuning, tuning_facts, unpack_tuning
from mlmc_torch.bayes.levels import Horizon, Quantity, levels_of
from mlmc_torch.bayes.mcmc.samplers import SGLD, resolve_sampler
from mlmc_torch.bayes.posterior import Posterior, log_density
from mlmc_torch.multilevel.piloted import Piloted
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.runtime.arguments import function
from mlmc_torch.runtime.layout import leaves
from mlmc_torch.runtime.persistence.pilot_log import remembered
from mlmc_torch.runtime.streams import Streams


class PosteriorExpectation(Piloted):
    """The posterior mean of a function of the parameters, for `estimate`.

    By default level 0 takes Sobol points of a Gaussian and reads no data, level 1 corrects it with
    a Langevin chain, and each later level halves the step and lengthens the horizon. With
    `SGLD.plain`, level 0 is already a chain.

    Args:
        posterior: The model and its data.
        quantity: Maps one value of the parameters to a tensor or a dict of tensors. The default
            is the parameters themselves.
        sampler: The default is ``KineticSGLD()``, tuned by a pilot.
        horizon: Maps a level to the time for which its chains run, and must grow without bound.
            It is rounded up to whole steps of the coarsest chain. The default comes from how fast
            the pilot's chains contract.
    """

    def __init__(
        self,
        posterior: Posterior,
        quantity: Quantity | None = None,
        *,
        sampler: SGLD | None = None,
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

    def prepare(self, streams: Streams) -> Problem:
        density = log_density(self.posterior)
        if self.quantity is not None:
            leaves(self.quantity(self.posterior.init), "what quantity returns")
        generator = streams.generator(density.model.start.device)
        tuning = remembered(
            "langevin",
            generator,
            lambda: tune(density, self.sampler, generator),
            pack_tuning,
            lambda plain: unpack_tuning(plain, density, self.sampler),
            lambda tuning: tuning_facts(tuning, self.quantity),
        )
        return levels_of(tuning, self.quantity, self.horizon)
