"""Linear regression with unknown noise, by quadrature.

Given the noise scale σ the coefficients are Gaussian, so one integral over log σ is all there is
to do. Chains would be no match here: with about as many columns as rows, or more, the joint
posterior is a funnel.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.model.rows.sparse_rows import SparseRows
from mlmc_torch.regression.estimation.marginals import Marginals
from mlmc_torch.regression.estimation.spectrum import Spectrum
from mlmc_torch.regression.families.gaussian import FLOOR

_NODES, _MAX_ZOOMS = 1025, 8
# Nodes whose log density is this far below the highest add nothing.
_NEGLIGIBLE = 50
# The largest σ against the size of y.
_CEILING = 1e8
# The normals in the mixture that stands for each marginal.
_COMPONENTS = 256
# The most numbers in a block of directions.
_BLOCK = 2**22


def integrate_linear(
    data: tuple[Tensor | SparseRows, Tensor, Tensor],
    prior_scale: Tensor,
    prior: Callable[[Tensor], Tensor],
    report: Callable[[Tensor], Tensor],
    prior_variance: Tensor,
    draws: int,
    generator: Generator,
) -> tuple[Marginals, Marginals]:
    """Return the posterior of the reported coefficients, and that of σ.

    Args:
        data: X ``(rows, terms)``, y and the weights, in float64.
        prior_scale: ``(terms,)``, the sd of each coefficient's normal prior.
        prior: The log density of σ's prior.
        report: A linear map of each row of ``(n, terms)``.
        prior_variance: That of each reported coefficient.
        draws: How many draws to make.
        generator: Their source.
    """
    spectrum = Spectrum.of(*data, prior_scale, prior)
    nodes, marginal = _nodes(spectrum), _Reported(spectrum, report, prior_variance)
    mean, sd = marginal.moments(nodes)
    error = (mean - marginal.mean(nodes[::2])).abs()
    error += torch.finfo(mean.dtype).eps * (mean.abs() + sd)
    error += sd * spectrum.rounding_error(float(mean[-1]))

    centre, width = spectrum.conditional(_noise_quantiles(spectrum, nodes, _COMPONENTS))
    offsets = report(spectrum.basis.combine(centre)) - mean[:-1]
    mixture = torch.stack([offsets, marginal.variance(width.square()).sqrt()])

    order = torch.randperm(draws, generator=generator, device=nodes.device)
    noise = _noise_quantiles(spectrum, nodes, draws)[order]
    coefficients = report(spectrum.basis.draw(*spectrum.conditional(noise), generator))
    coefficients += mean[:-1] - coefficients.mean(0)
    return (
        Marginals.of(mean[:-1], sd[:-1], error[:-1], coefficients, mixture),
        Marginals.of(mean[-1:], sd[-1:], error[-1:], noise[:, None]),
    )


def _nodes(spectrum: Spectrum) -> Tensor:
    """Return evenly spaced values of log σ, zoomed in on those that matter."""
    low, high = (math.log(spectrum.size * bound) for bound in (FLOOR / 100, _CEILING))
    for _ in range(_MAX_ZOOMS):
        nodes = torch.linspace(
            low, high, _NODES, dtype=torch.float64, device=spectrum.signal.device
        )
        step, density = (high - low) / (_NODES - 1), spectrum.log_density(nodes)
        # A peak that falls between two nodes looks lower by up to count × step².
        matter = nodes[density >= density.max() - _NEGLIGIBLE - spectrum.count * step**2]
        if len(matter) > _NODES / 2:
            break
        low, high = float(matter[0]) - step, float(matter[-1]) + step
    return nodes


def _noise_quantiles(spectrum: Spectrum, nodes: Tensor, count: int) -> Tensor:
    """Return the middles of ``count`` equally probable ranges of σ."""
    shares = spectrum.log_density(nodes).softmax(0)
    below = (shares.cumsum(0) - shares / 2).cpu().numpy()
    found = np.interp((np.arange(count) + 0.5) / count, below, nodes.cpu().numpy())
    return nodes.new_tensor(found).exp()


class _Reported:
    """The moments of the reported coefficients, with those of σ last."""

    def __init__(
        self, spectrum: Spectrum, report: Callable[[Tensor], Tensor], prior_variance: Tensor
    ) -> None:
        self.spectrum, self.report, self.prior_variance = spectrum, report, prior_variance
        self.stride = max(_BLOCK // len(prior_variance), 1)

    def mean(self, nodes: Tensor) -> Tensor:
        """Return the means, by quadrature over these values of log σ."""
        shares, noise = self.spectrum.log_density(nodes).softmax(0)[None], nodes.exp()
        return self._values(shares @ self.spectrum.conditional(noise)[0], shares @ noise)[0]

    def moments(self, nodes: Tensor) -> tuple[Tensor, Tensor]:
        """Return the means and sds."""
        shares, noise = self.spectrum.log_density(nodes).softmax(0), nodes.exp()
        (centre, width), mean = self.spectrum.conditional(noise), self.mean(nodes)
        variance = torch.nn.functional.pad(self.variance(shares[None] @ width.square())[0], (0, 1))
        for own, *given in zip(
            *(x.split(self.stride) for x in (shares, centre, noise)), strict=True
        ):
            variance += own @ (self._values(*given) - mean).square()
        return mean, variance.sqrt()

    def variance(self, along: Tensor) -> Tensor:
        """Return the coefficients' variances, given those ``along`` the directions, (n, rank)."""
        total = along.new_zeros(len(along), len(self.prior_variance))
        basis, unseen = self.spectrum.basis, self.prior_variance
        index = torch.arange(along.shape[1], device=along.device)
        for block in index.split(self.stride):
            squares = self.report(basis.combine((block[:, None] == index).double())).square()
            total.addmm_(along[:, block], squares)
            unseen = unseen - squares.sum(0)
        return total if basis.is_complete else total + unseen.clamp_min(0)

    def _values(self, centre: Tensor, noise: Tensor) -> Tensor:
        return torch.column_stack([self.report(self.spectrum.basis.combine(centre)), noise])
