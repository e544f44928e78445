"""Fit the whitening, by variational inference with no randomness but that of fixed probes.

The joint mode of a hierarchical posterior is far from its mass, if there is one. So two steps
alternate. The first is Newton's for the mean of w, with each row's slope and information averaged
over the spread of its η. The second is Newton's for θ, on the log density averaged over z, which
approximates θ's marginal.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from scipy import special
from torch import Tensor

from mlmc_torch.bayes.families import Gaussian
from mlmc_torch.bayes.hierarchical.conditional import Conditional
from mlmc_torch.bayes.hierarchical.density import HierarchicalDensity
from mlmc_torch.bayes.hierarchical.design import Design
from mlmc_torch.bayes.hierarchical.elimination import Elimination
from mlmc_torch.bayes.hierarchical.likelihood import GaussianLikelihood, Likelihood, RowLikelihood
from mlmc_torch.bayes.hierarchical.marginal import Marginal, probes_of
from mlmc_torch.bayes.hierarchical.matrices import Array, from_host, to_host
from mlmc_torch.bayes.hierarchical.minibatch import Centre
from mlmc_torch.bayes.hierarchical.priors import Priors
from mlmc_torch.bayes.hierarchical.starts import starts
from mlmc_torch.bayes.hierarchical.whitening import Scales, Whitening
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline, time_limit

_MAX_ROUNDS = 50
# The fit ends when a round moves θ by less than this many standard deviations, and w about as far.
_SETTLED = 0.1
# In standard deviations of θ, and in log mass.
_SAME_MODE, _NEGLIGIBLE_MODE = 2.0, 12.0
_NODES, _NODE_WEIGHTS = special.roots_hermitenorm(5)
_MAX_HALVINGS = 20
_SPREAD_PROBES = 16
# The share of a round's change in the rows' variances that is taken. All of it can oscillate.
_DAMPING = 0.7


def fit_density(
    model: ModelSpec, design: Design, scales: Scales, priors: Priors
) -> HierarchicalDensity:
    """Return the density in fitted coordinates, or in the best so far if time runs out."""
    first, *others = starts(design, scales, priors)
    with time_limit(None):
        best = _Fit(model, design, scales, priors, first)
    try:
        fits = [best.settled()]
        fits += [_Fit(model, design, scales, priors, theta).settled() for theta in others]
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
        self, model: ModelSpec, design: Design, scales: Scales, priors: Priors, theta: Array
    ) -> None:
        self.model, self.design, self.scales, self.priors = model, design, scales, priors
        self.like = like = model.start
        self.theta, self.steps = theta, np.full(len(theta), 0.05)
        self.mean, self.variance = np.zeros(design.size), np.zeros(design.rows)
        self.widths = np.full(design.coefficients.size, float(priors.units.get("noise_scale", 1)))
        self.elimination: Elimination | None = None
        self.gram = design.gram(design.weights) if type(design.family) is Gaussian else None
        self.is_summarised = self.gram is not None and self.gram.nnz <= 2 * (
            design.front.nnz + design.back.size
        )
        self.rows = None if self.is_summarised else RowLikelihood(design, like)
        self.probes = from_host(probes_of(_SPREAD_PROBES // 2, design.size), like)
        self.move_mean(design.guess())
        self.move_mean()

    def settled(self) -> "_Fit":
        """Alternate the two steps until neither moves."""
        for _ in range(_MAX_ROUNDS):
            check_deadline()
            if max(self.move_scales(), self.move_mean()) < _SETTLED:
                break
        return self

    def density(self, whitening: Whitening) -> HierarchicalDensity:
        """Return the density in these coordinates."""
        return HierarchicalDensity(
            self.model, whitening, self.priors, self._likelihood(), self.centre
        )

    def marginal(self) -> Marginal:
        """Return θ's marginal under the present conditional."""
        density = self.density(self.whitening)
        return Marginal(density, self.theta, self.steps)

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
            variance = np.square(self.design.times(changes)).mean(1)
            self.variance += _DAMPING * (variance - self.variance)
        return length

    def move_mean(self, guess: Array | None = None) -> float:
        """Take a step in w, from the rows' ``guess`` of η if given. Return about its rms in sds."""
        design, family = self.design, self.design.family
        named = self.scales(from_host(self.theta[None], self.like.double()))[0]
        self._require_noise(named)
        self.params = [x.cpu() for x in self.scales.of_family(named)]
        eta = design.offset + design.times(self.mean)
        at = eta if guess is None else guess
        slope, information = (self._average(f, at) for f in (family.slope, family.information))
        slope += information * (at - eta)

        pull, precision = self._coefficient_prior(named)
        whiteners = [to_host(t.factor.whitener(named)) if t.factor else None for t in design.terms]
        blocks = [
            precision[:, None, None] if U is None else U.swapaxes(1, 2) @ U for U in whiteners
        ]
        factor = family.precision(*self.scales.of_family(named))
        gram = design.gram(information) if self.gram is None else self.gram * float(factor or 1)
        self.elimination = fit = Elimination(design, gram, blocks, self.elimination)
        prior_slope = -(fit.prior @ self.mean)
        prior_slope[design.coefficients.span] = pull
        gradient = design.transposed_times(slope) + prior_slope
        step = fit.solve(gradient)
        length = float(np.sqrt(abs(step @ gradient)))
        if guess is None and self.gram is None and length > _SETTLED:
            step *= self._share(
                eta, step, float(step @ prior_slope), float(step @ (fit.prior @ step))
            )
        self.mean = self.mean + step
        self.centre = Centre(self.mean, self.params, information * self.variance**1.5, gram.nnz)
        conditional = Conditional(fit, self.mean, self.like)
        self.whitening = Whitening(design, self.scales, conditional, factor)
        return length / min(np.sqrt(design.size + 1), 10)

    def _average(self, function: Callable[..., Tensor], eta: Array) -> Array:
        """Return the weighted mean of a family's ``function`` over each row's normal η."""
        design, spread = self.design, np.sqrt(self.variance)
        nodes = zip(_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum(), strict=True)
        total, y = np.zeros(design.rows), design.column(design.y)
        for node, share in nodes if spread.any() else [(0.0, 1.0)]:
            total += (
                share * to_host(function(design.column(eta + node * spread), y, *self.params))[:, 0]
            )
        return total * design.weights

    def _share(self, eta: Array, step: Array, prior_slope: float, prior_bend: float) -> float:
        """Return the largest share 1, 1/2, 1/4, ... of ``step`` that raises the log density."""
        kernel, change = self.design.family.kernel, self.design.times(step)
        if np.abs(change).max() < 0.2 and self.design.family.discrete:
            return 1.0
        before = self._average(kernel, eta).sum()
        for share in 0.5 ** np.arange(_MAX_HALVINGS):
            prior = share * prior_slope - share**2 * prior_bend / 2
            if self._average(kernel, eta + share * change).sum() + prior > before:
                return float(share)
        return 0.0

    def _coefficient_prior(self, named: dict[str, Tensor]) -> tuple[Array, Array]:
        """Return the slope and precision of a normal that stands for the coefficients' prior.

        They are averages over the coefficients' spread, so a kink does no harm.
        """
        span = self.design.coefficients.span
        if not len(self.widths):
            return self.widths, self.widths
        changes = self.widths * to_host(self.probes[:, span])
        with torch.enable_grad():
            x = from_host(self.mean[span] + changes, self.like.double()).requires_grad_()
            shared = self.scales.with_coefficients(named, x).items()
            total = sum(self.priors.log_density(*item, batched=True).sum() for item in shared)
            slopes = to_host(torch.autograd.grad(total + 0 * x.sum(), x)[0])
        precision = -(slopes * changes).sum(0) / np.square(changes).sum(0).clip(1e-300)
        return slopes.mean(0), np.maximum(precision, 1e-6 / self.widths.clip(1e-100, 1e100) ** 2)

    def _likelihood(self) -> Likelihood:
        return self.rows or GaussianLikelihood(self.design, self.gram, self.mean, self.like)

    def _require_noise(self, named: dict[str, Tensor]) -> None:
        size = float(np.sqrt(np.mean(self.design.y**2)))
        if float(named.get("noise_scale", np.inf)) < 100 * torch.finfo(self.like.dtype).eps * size:
            raise ValueError(
                f"the model fits y to within the rounding of {self.like.dtype}, so the noise sd "
                "cannot be estimated. Drop any column that determines y exactly, or centre y, or "
                "use float64"
            )
