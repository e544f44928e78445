"""Posterior expectations as a problem for the driver."""

import copy
from typing import Any

from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.bayes.samplers.choice import adapted, resolve_sampler, setback_of
from mlmc_torch.bayes.samplers.hmc.sampler import HMC
from mlmc_torch.bayes.samplers.langevin.levels import Horizon, Quantity
from mlmc_torch.bayes.samplers.langevin.samplers import SGLD
from mlmc_torch.bayes.samplers.protocol import Task, TunedSampler
from mlmc_torch.multilevel.problem import Choosing, Outlook, Piloted, Problem, Setback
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
    _is_as_written = False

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
        return self._adapted(self._task(self.sampler, streams)).problem

    def _prepare_cheapest(self, streams: Streams, setback: Setback | None) -> Problem:
        if not self._chooses:
            return self.prepare(streams)
        return self._adapted(self._task(None, streams), setback).problem

    def _setback(self, prepared: Problem, outlook: Outlook) -> Setback | None:
        return setback_of(prepared, outlook) if self._chooses else None

    def _as_written(self) -> Problem:
        problem = copy.copy(self)
        problem._default, problem._is_as_written = None, True
        return problem

    @property
    def _chooses(self) -> bool:
        """Whether the user has asked for nothing that only levels have. A subclass's pilot does."""
        is_ours = type(self).prepare is PosteriorExpectation.prepare
        return is_ours and self.sampler is self._default and self.horizon is None

    def _task(self, sampler: SGLD | HMC | None, streams: Streams) -> Task:
        if self.quantity is not None:
            leaves(self.quantity(self.posterior.init), "what quantity returns")
        return Task(
            self.posterior,
            sampler,
            streams,
            self._is_as_written,
            quantity=self.quantity,
            horizon=self.horizon,
        )

    def _adapted(self, task: Task, setback: Setback | None = None) -> TunedSampler[Any]:
        return adapted(task, setback)
