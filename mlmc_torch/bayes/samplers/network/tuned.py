"""A whole network's chains, which need no pilot: they tune themselves as they run."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.last_layer.heads import structure_of
from mlmc_torch.bayes.model.batching.vectorise import derivative, without_validation
from mlmc_torch.bayes.model.network import NetworkLikelihood
from mlmc_torch.bayes.model.rows.stream import Batch
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.bayes.posterior import streamed_model
from mlmc_torch.bayes.samplers.faults import LARGE_R_HAT
from mlmc_torch.bayes.samplers.langevin.samplers import SGLD, KineticSGLD
from mlmc_torch.bayes.samplers.network.dynamics import Chains, Dynamics
from mlmc_torch.bayes.samplers.network.gradients import NetworkGradient
from mlmc_torch.bayes.samplers.network.starts import starts_of
from mlmc_torch.bayes.samplers.protocol import Schedule, Task, TunedSampler, Verdict
from mlmc_torch.bayes.transforms.affine import LowRankReference
from mlmc_torch.runtime.layout import Tree
from mlmc_torch.runtime.streams import normal

NO_GUARANTEE = (
    "draws of a whole network carry no guarantee: the chains stay near their starting weights, and "
    "the bias from the step size and the minibatches is not measured. Judge the predictions on "
    "held-out data"
)
_WARMUP, _THIN, _FIRST_STEP = 128, 16, 1e-3
# Unless their number is given, the draws take no more bytes than this.
_ROOM = 2**30
_PROBED_ROWS, _LEAST_DRAWS = 16, 4
# The stream that orders the minibatches.
_ORDER = 4
_JUDGED_ROWS, _VALUES = 128, 2**22
# About this many draws are looked at, over all chains, and at least the second number from each.
_JUDGED, _LEAST_JUDGED = 256, 8


class NetworkWalk(NamedTuple):
    """The fields of `Chains`: those for each weight, and those for each chain."""

    state: Tensor
    tuning: Tensor


class TunedNetwork(TunedSampler[NetworkWalk]):
    """Chains from ``starts``, ``(k, d)``, in turn."""

    stage = "network"

    def __init__(self, task: Task) -> None:
        (model, stream), likelihood = streamed_model(task.posterior), task.posterior.log_likelihood
        assert isinstance(likelihood, NetworkLikelihood)
        assert task.chains
        self.task, self.model, self.starts = task, model, model.start[None]
        if task.init is not None:
            self.starts = starts_of(likelihood, task.init, task.chains)
        self.sampler = sampler = task.sampler if isinstance(task.sampler, SGLD) else KineticSGLD()
        self.gradient = NetworkGradient(model, stream, sampler.batch_size)
        self.reference, self.concerns = LowRankReference.unit(model.start), ()
        self.notes = (NO_GUARANTEE, *self.gradient.notes)
        self.settings = {"sampler": "preconditioned SGHMC", "batch_size": self.gradient.batch_size}
        share, tuned = self.gradient.batch_size / self.gradient.size, sampler.step_size is None
        self._dynamics = Dynamics(_prior_curvature(model), share, tuned)
        self._batches: Iterator[Batch] = iter(())
        self._next: int | None = None

    @classmethod
    def serves(cls, task: Task) -> bool:
        is_wanted = task.chains and isinstance(task.sampler, KineticSGLD | None)
        likelihood = getattr(task.posterior, "log_likelihood", None)
        if task.as_written or not (is_wanted and isinstance(likelihood, NetworkLikelihood)):
            return False
        return not structure_of(streamed_model(task.posterior)[0]).is_shallow

    @classmethod
    def adapt(cls, task: Task) -> Self:
        return cls(task)

    def parameters(self, z: Tensor) -> Tree:
        return self.model.space.constrain(z)

    def flat_parameters(self, z: Tensor) -> Tensor:
        return z

    def schedule(self, chains: int, draws: int, warmup: int | None, thin: int | None) -> Schedule:
        return Schedule(chains, draws, _WARMUP if warmup is None else warmup, thin or _THIN)

    def affordable(self, chains: int, draws: int) -> int:
        return min(draws, max(_ROOM // (chains * self.model.start.nbytes), _LEAST_DRAWS))

    def start(self, chains: int, generator: Generator) -> NetworkWalk:
        x = self.starts[torch.arange(chains, device=self.starts.device) % len(self.starts)]
        step_size = x.new_full((chains, 1), self.sampler.step_size or _FIRST_STEP)
        return NetworkWalk(
            torch.stack([x, normal(x.shape, x, generator), torch.zeros_like(x)]),
            torch.stack([step_size, torch.zeros_like(step_size)]),
        )

    def advance(
        self, walk: NetworkWalk, elapsed: int, steps: int, generator: Generator
    ) -> NetworkWalk:
        walk = NetworkWalk(walk.state.clone(), walk.tuning.clone())
        parts = (part.split(self.gradient.stride) for part in (*walk.state, *walk.tuning))
        groups = list(map(Chains._make, zip(*parts, strict=True)))
        if self._next != elapsed:
            self._batches = self.gradient.minibatches(self.task.streams.branch(_ORDER), elapsed)
        for number in range(elapsed, elapsed + steps):
            batch, self._next = next(self._batches), number + 1
            for chains in groups:
                slopes = self.gradient(chains.position, batch)
                self._dynamics.step(chains, slopes, number, generator)
        return walk

    def step_bias(self, schedule: Schedule, walk: NetworkWalk, generator: Generator) -> Tensor:
        return self.starts.new_full((4, self.starts.shape[1]), math.nan)

    def probe(self, generator: Generator) -> Tensor:
        rows = slice(_PROBED_ROWS if self.model.divisible else None)
        slopes = self.gradient(self.starts, self.model.data.take(rows))
        asked = torch.full_like(slopes[:1], math.log(self.sampler.step_size or 1e-9))
        return torch.cat([self.starts, slopes / slopes.abs().max(), asked])

    def verdict(self, values: Tensor, walk: NetworkWalk, biases: Tensor) -> Verdict:
        settings: dict[str, Any] = {"step_size": float(walk.tuning[0].median())}
        if values.shape[1] < _LEAST_DRAWS:
            return settings | {"prediction_r_hat": math.nan}, []
        r_hat, half = predictive_r_hat(self.model, values)
        faults = []
        if not r_hat <= LARGE_R_HAT + 1 / half:
            faults.append(
                f"the chains' predictions have not mixed: their median R-hat is {r_hat:.2f}. The "
                "draws can still be used as an ensemble. For more agreement, take more draws or "
                "raise thin"
            )
        return settings | {"prediction_r_hat": r_hat}, faults


def _prior_curvature(model: ModelSpec) -> Tensor:
    """Return each weight's secant of the prior's gradient, across the size of its tensor's weights.

    Where the prior is flat, a width of 1 or of that size stands in for it.
    """
    parts = model.start.split(model.space.layout.sizes)
    sizes = torch.cat([part.square().mean().sqrt().expand(len(part)) for part in parts]) + 1e-2
    slopes = []
    with torch.enable_grad():
        for x in (sizes.requires_grad_(), sizes.detach().neg().requires_grad_()):
            value = torch.as_tensor(model.log_prior(model.space.constrain(x)))
            slopes.append(derivative(value.sum(), x))
    curvature = ((slopes[1] - slopes[0]) / (2 * sizes)).nan_to_num(0, 0, 0)
    return torch.where(curvature > 0, curvature, sizes.clamp_min(1) ** -2)


def predictive_r_hat(model: ModelSpec, values: Tensor) -> tuple[float, int]:
    """Return the median R-hat of some rows' log likelihoods, and the length of the half chains.

    ``values`` is ``(chains, draws, d)``, with four draws or more. A network is judged by what it
    predicts, since its weights have too many symmetries to mix.
    """
    (chains, draws, _), data = values.shape, model.data
    half = min(draws, max(_JUDGED // chains, _LEAST_JUDGED)) // 2
    count = min(max(_VALUES // model.row_width, 8), _JUDGED_ROWS, data.size)
    rows = torch.linspace(0, data.size - 1, count, device=values.device).long()
    batch = data.take(rows if model.divisible else slice(None))
    chosen = torch.linspace(0, draws - 1, 2 * half).long().tolist()
    with without_validation():
        found = [
            model.log_likelihood(model.space.constrain(chain[draw]), *batch).flatten()
            for chain in values
            for draw in chosen
        ]
    scores = _normal_scores(torch.stack(found)).view(2 * chains, half, -1)
    within, between = scores.var(1).mean(0), scores.mean(1).var(0)
    return float(((half - 1) / half + between / within).sqrt().nanmedian()), half


def _normal_scores(values: Tensor) -> Tensor:
    """Replace each column by the normal quantiles of its ranks. Ties share theirs."""
    columns = values.T.contiguous()
    ordered = columns.sort(1).values
    ranks = torch.searchsorted(ordered, columns) + torch.searchsorted(ordered, columns, right=True)
    return torch.special.ndtri(ranks.T.double() / (2 * len(values))).contiguous()
