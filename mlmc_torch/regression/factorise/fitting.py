"""Fit the whitening, by variational inference with no randomness but that of fixed probes.

The joint mode of a hierarchical posterior is far from its mass, if there is one. So two steps
alternate. The first is Newton's for the mean of w, with each row's slope and information averaged
over the spread of its η. The second is Newton's for θ, on the log density averaged over z, which
approximates θ's marginal.
"""

from dataclasses import replace

import numpy as np
import torch

from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.bayes.transforms.affine import LowRankReference
from mlmc_torch.bayes.transforms.coordinates import MappedSpace
from mlmc_torch.regression.control import Control
from mlmc_torch.regression.density import RegressionDensity
from mlmc_torch.regression.design.grouped import GroupedDesign
from mlmc_torch.regression.factorise.averages import Average, Nodes
from mlmc_torch.regression.factorise.conditional import Conditional
from mlmc_torch.regression.factorise.elimination import Elimination
from mlmc_torch.regression.factorise.marginal import Marginal, probes_of
from mlmc_torch.regression.factorise.scales import Scales
from mlmc_torch.regression.factorise.starts import guess, starts
from mlmc_torch.regression.factorise.whitening import Whitening, with_coefficients
from mlmc_torch.regression.likelihood import GramLikelihood, Likelihood
from mlmc_torch.regression.matrices import Array, from_host, to_host
from mlmc_torch.regression.model import Regression
from mlmc_torch.regression.parameters import Params
from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline, time_limit

_MAX_ROUNDS = 50
# The fit ends when a round moves θ by less than this many standard deviations, and w about as far.
_SETTLED = 0.1
# In standard deviations of θ, and in log mass.
_SAME_MODE, _NEGLIGIBLE_MODE = 2.0, 12.0
_SPREAD_PROBES = 16
# A logit or a log mean that moves by less than this cannot overshoot, and needs no line search.
_SAFE_CHANGE = 0.2
# The share of a round's change in the rows' variances that is taken. All of it can oscillate.
_DAMPING = 0.7


def whitened_density(
    model: ModelSpec, regression: Regression, design: GroupedDesign, scales: Scales
) -> RegressionDensity:
    """Return the density in fitted coordinates, or in the best so far if time runs out."""
    first, *others = starts(regression, design, scales)
    with time_limit(None):
        best = _Fit(model, regression, design, scales, first)
    try:
        fits = [best.settled()]
        fits += [_Fit(model, regression, design, scales, theta).settled() for theta in others]
        best = _heaviest(fits) if others else best
        return best.density(best.marginal().finished())
    except OutOfTimeError:
        return best.density(best.marginal().rough())


def _heaviest(fits: list["_Fit"]) -> "_Fit":
    """Return the fit with the most mass, if no other mode has a share that matters."""
    masses = [fit.marginal().log_mass() for fit in fits]
    best = fits[int(np.argmax(masses))]
    for fit, mass in zip(fits, masses, strict=True):
        if (np.abs(fit.theta - best.theta) < _SAME_MODE * (fit.steps + best.steps)).all():
            continue
        advice = (
            "the priors are far narrower than the data, which gives the posterior several modes. "
            "Standardise y, or raise prior_scale and group_scale"
        )
        if mass > max(masses) - _NEGLIGIBLE_MODE:
            raise ValueError(advice)
        best.model = replace(
            fit.model, notes=(f"{advice}. Of the modes found, the one with the most mass was used",)
        )
    return best


class _Fit:
    """The state: θ, the mean of w, and the variance of each row's η."""

    def __init__(
        self,
        model: ModelSpec,
        regression: Regression,
        design: GroupedDesign,
        scales: Scales,
        theta: Array,
    ) -> None:
        self.model, self.regression, self.design, self.scales = model, regression, design, scales
        self.family, self.like = regression.family, model.start
        self.theta, self.steps = theta, np.full(len(theta), 0.05)
        self.mean, self.variance = np.zeros(design.size), np.zeros((design.rows, design.outputs))
        unit = regression.prior_scales[noise.name] if (noise := self.family.noise) else 1
        self.widths = np.full(design.coefficients.size, float(unit))
        self.nodes = Nodes.gaussian() if design.outputs == 1 else Nodes.shuffled(design.outputs)
        self.elimination: Elimination | None = None
        self.gram = (
            design.gram(design.weights[:, None].__mul__) if self.family.is_quadratic else None
        )
        self.probes = from_host(probes_of(_SPREAD_PROBES // 2, design.size), self.like)
        self.move_mean(guess(self.family, design))
        self.move_mean()

    def settled(self) -> "_Fit":
        """Alternate the two steps until neither moves."""
        for _ in range(_MAX_ROUNDS):
            check_deadline()
            if max(self.move_scales(), self.move_mean()) < _SETTLED:
                break
        return self

    def density(self, whitening: Whitening) -> RegressionDensity:
        """Return the density in these coordinates."""
        design, likelihood = self.design, Likelihood(self.family, self.design, self.like)
        if self.gram is not None and self.gram.nnz <= 2 * (design.front.nnz + design.back.size):
            likelihood = GramLikelihood.around(self.family, design, self.gram, self.mean, self.like)
        control = Control(likelihood, design, self.mean, self.params, self.influence, self.entries)
        space, start = MappedSpace(self.model.space, whitening), torch.zeros_like(self.like)
        model = replace(self.model, space=space, start=start)
        return RegressionDensity(
            model, likelihood, whitening, lambda: LowRankReference.unit(start), control
        )

    def marginal(self) -> Marginal:
        """Return θ's marginal under the present conditional."""
        return Marginal(self.density(self.whitening), self.whitening, self.theta, self.steps)

    def move_scales(self) -> float:
        """Take a step in θ, with w following. Return its length in standard deviations."""
        if len(self.theta):
            whitening, self.theta, self.steps, length = self.marginal().newton_step()
        else:
            whitening, length = self.whitening, 0.0
        z = torch.cat([torch.zeros_like(self.probes[:1]), self.probes])
        theta = from_host(self.theta, self.like).expand(len(z), -1)
        w = to_host(torch.cat(whitening(torch.cat([z, theta], 1)).values))
        changes = w[:, 1:] - w[:, :1]
        self.mean = w[:, 0]
        self.widths = np.sqrt(np.square(changes[self.design.coefficients.span]).mean(1))
        if self.gram is None:
            variance = np.square(self.design.times(changes)).mean(2)
            self.variance += _DAMPING * (variance - self.variance)
        return length

    def move_mean(self, guess: Array | None = None) -> float:
        """Take a step in w, from the rows' ``guess`` of η if given. Return about its rms in sds."""
        design = self.design
        named = self.scales(from_host(self.theta[None], self.like.double()))[0]
        self._require_noise(named)
        self.params = [x.cpu() for x in self.regression.of_family(named)]
        eta = design.offset[:, None] + design.times(self.mean)
        at = eta if guess is None else guess
        rows = Average(self.family, self.params, design, at, np.sqrt(self.variance), self.nodes)

        pull, precision = self._coefficient_prior(named)
        whiteners = (slot.term.whitener(named) for slot in design.slots)
        blocks = [precision if U is None else _squared(to_host(U)) for U in whiteners]
        factor = self.family.precision(*self.regression.of_family(named))
        gram = design.gram(rows.bend) if self.gram is None else self.gram * float(factor)
        self.elimination = fit = Elimination(design, gram, blocks, self.elimination)
        prior_slope = -(fit.prior @ self.mean)
        prior_slope[design.coefficients.span] = pull
        gradient = design.transposed_times(rows.slope() + rows.bend(at - eta)) + prior_slope
        step = fit.solve(gradient)
        length = float(np.sqrt(abs(step @ gradient)))
        if guess is None and self.gram is None and length > _SETTLED:
            change, rise, bend = design.times(step), step @ prior_slope, step @ (fit.prior @ step)
            if np.abs(change).max() >= _SAFE_CHANGE or not self.family.support.is_discrete:
                step *= rows.share_of(change, lambda share: share * float(share * bend / 2 - rise))
        self.mean = self.mean + step
        self.influence, self.entries = (rows.diagonal() * self.variance**1.5).sum(1), gram.nnz
        conditional = Conditional(fit, self.mean, self.like)
        self.whitening = Whitening(self.regression, design, self.scales, conditional, factor)
        return length / min(np.sqrt(design.size + 1), 10)

    def _coefficient_prior(self, named: Params) -> tuple[Array, Array]:
        """Return the slope and the blocks of precision of a normal that stands for that prior.

        They are averages over the coefficients' spread, so a kink does no harm.
        """
        span, outputs = self.design.coefficients.span, self.design.outputs
        if not len(self.widths):
            return self.widths, np.zeros((0, outputs, outputs))
        changes = self.widths * to_host(self.probes[:, span])
        with torch.enable_grad():
            x = from_host(self.mean[span] + changes, self.like.double()).requires_grad_()
            shared = with_coefficients(self.regression, self.scales, named, x).items()
            total = sum(self.regression.log_prior_of(*item).sum() for item in shared)
            slopes = to_host(torch.autograd.grad(total + 0 * x.sum(), x)[0])
        precision = -(slopes * changes).sum(0) / np.square(changes).sum(0).clip(1e-300)
        precision = np.maximum(precision, 1e-6 / self.widths.clip(1e-100, 1e100) ** 2)
        return slopes.mean(0), precision.reshape(outputs, -1).T[..., None] * np.eye(outputs)

    def _require_noise(self, named: Params) -> None:
        rounding = 100 * torch.finfo(self.like.dtype).eps * np.sqrt(np.mean(self.design.y**2))
        if self.family.noise and float(named[self.family.noise.name]) < rounding:
            raise ValueError(
                f"the model fits y to within the rounding of {self.like.dtype}, so the noise sd "
                "cannot be estimated. Drop any column that determines y exactly, or centre y, or "
                "use float64"
            )


def _squared(roots: Array) -> Array:
    return roots.swapaxes(1, 2) @ roots
