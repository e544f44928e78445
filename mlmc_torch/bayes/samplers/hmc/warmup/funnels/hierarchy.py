"""Read a model's group scales from its prior, and fit `ConditionalCoordinates` for them."""

from dataclasses import replace

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import Expansion, LogDensity
from mlmc_torch.bayes.density.multipliers import FEWEST_EFFECTS, Products, multiplier_rates
from mlmc_torch.bayes.density.transformed import TransformedDensity
from mlmc_torch.bayes.samplers.hmc.warmup.first_order import FirstOrderDensity
from mlmc_torch.bayes.samplers.hmc.warmup.funnels.scale_fit import LEAST_VARIATION
from mlmc_torch.bayes.transforms.affine import DenseReference
from mlmc_torch.bayes.transforms.conditional import ConditionalCoordinates

_MAX_SCALES = 12
# A scale changes the gradients of its effects at one rate, to within this share.
_AGREEMENT = 0.02
# A direction is left alone below this share, and the data always keep as much.
_LEAST_SHARE = 1e-3


class Hierarchy:
    """The ``scales`` of a density, as seen at draws ``x (n, d)``, with the most variable last."""

    def __init__(
        self, density: LogDensity, products: Products, x: Tensor, generator: Generator
    ) -> None:
        sd, mean = torch.std_mean(x, 0)
        rates = multiplier_rates(density, products, mean, sd, generator)
        self.centring = ConditionalCoordinates.centring(mean, *rates)
        self.density, self.draws = TransformedDensity(density, self.centring), x
        self.points = self.centring.inverse(x)
        self.prior = self.density.prior_alone()
        self.scales, self.slopes = _find_scales(self.prior, self.points[-1], sd)

    def fit(self, gradients: Tensor, batch: int) -> ConditionalCoordinates | None:
        """Return the coordinates, or None unless the posterior is concave given the scales."""
        sd, mean = torch.std_mean(self.points, 0)
        every = torch.arange(len(sd), device=sd.device)
        is_free = ~torch.isin(every, torch.cat([self.scales, self.centring.multipliers]))
        axes = sd.diag()[is_free]
        bends = FirstOrderDensity(self.density, batch).by_differences(mean, axes)[2]
        precision, axes = -bends @ axes.T.double(), axes.double()
        root, failed = torch.linalg.cholesky_ex((precision + precision.T) / 2)
        if failed or not root.isfinite().all():
            return None
        lift = torch.linalg.solve_triangular(root, axes, upper=False)
        project = root.T @ (axes / sd.square())
        # The mean gradient shows how far the draws' mean is from the posterior's.
        force = self.density.pull(self.points, gradients).mean(0).double()
        mean = mean + (lift @ force @ lift).to(mean)

        def prior_at(point: Tensor) -> Expansion:
            return self.prior.expand(DenseReference(point, lift.T))

        here, parts = prior_at(mean), []
        for scale, slope in zip(self.scales, self.slopes, strict=True):
            there, growth = prior_at(mean + sd * (every == scale)), (slope * sd[scale]).expm1()
            own, pull = here.hessian - there.hessian, there.gradient - here.gradient
            shares, vectors = torch.linalg.eigh((own / growth).nan_to_num(0, 0, 0))
            shares, vectors = shares[shares > _LEAST_SHARE], vectors.T[shares > _LEAST_SHARE]
            targets = vectors @ pull / growth / shares
            shares = shares.clamp_max(1 - _LEAST_SHARE)
            parts.append((vectors @ project, vectors @ lift, shares, targets))
        project, lift, shares, targets = (torch.cat(x).to(mean) for x in zip(*parts, strict=True))
        return replace(
            self.centring,
            mean=mean,
            scales=self.scales,
            slopes=self.slopes,
            ranks=[len(part[0]) for part in parts],
            project=project,
            lift=lift,
            shares=shares,
            targets=targets,
        )


def _find_scales(prior: LogDensity, point: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """Return the parameters in which the gradients of several others are exponential, and c."""
    slopes = prior.gradient(torch.cat([point[None], point + sd.diag(), point - sd.diag()]))
    ahead, behind = (slopes[1:] - slopes[0]).chunk(2)
    # Gradients that a parameter leaves alone can still round differently.
    moves = ahead.abs() * sd > 1e-3 * LEAST_VARIATION
    rates = torch.where(moves, (-ahead / behind).log(), torch.nan).fill_diagonal_(torch.nan)
    typical = rates.nanmedian(1).values
    counts = ((rates / typical[:, None] - 1).abs() < _AGREEMENT).sum(1)
    is_scale = (counts >= FEWEST_EFFECTS) & (typical.abs() > LEAST_VARIATION)
    scales = (counts * is_scale).topk(min(int(is_scale.sum()), _MAX_SCALES)).indices
    scales = scales[typical[scales].abs().argsort()]
    return scales, (typical / sd)[scales]
