"""A Gaussian for w given the scales, as a map from standard normal z.

Terms are drawn one after another, each given those drawn before: the small factors, the
coefficients, and the large factors from the smallest up. A term whose data have precision Λ and
whose prior has precision P takes the value

    D⁻¹ ρ (D̂ ŵ − B δ) + D^(−1/2) z,   with D = ρ Λ + P.

Hats mark values at the fitted scales, δ is how far the earlier terms are from their own ŵ, B is
the coupling to them, and ρ is the factor by which the family's parameters scale the data's
precision. So an effect is centred where its group has many rows, and non-centred where it has few.
"""

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.regression.factorise.elimination import Elimination, Stage, inverse_root
from mlmc_torch.regression.factorise.small_factors import Draw, SmallFactors
from mlmc_torch.regression.matrices import Array, Matrix, from_host

# Eliminating columns in turn holds width³ numbers for each group, and LAPACK wins above this width.
_NARROW = 8


class Conditional:
    """The map for the precision that ``fit`` factorises, centred on ``mean``."""

    def __init__(self, fit: Elimination, mean: Array, like: Tensor) -> None:
        design = self.design = fit.design
        self.fit, self.mean, self.dtype = fit, mean, like.dtype
        self.large = [_Large(fit, stage, mean, like) for stage in fit.stages]
        self.exact = len(fit.stages) - len(fit.middle)
        self.directions = from_host(fit.directions, like)
        self.stretches = from_host(fit.stretches[:, None] - 1, like)
        small = design.size - design.dense - fit.end
        self.sizes = [fit.begin, fit.end - fit.begin, small, design.dense]
        self.means = from_host(mean[:, None], like).split(self.sizes)

        # The coefficients' axes part what is learnt within groups from what is learnt between them.
        root, last = inverse_root(fit.outer[small:, small:]), slice(fit.end + small, None)
        whole = (fit.gram[last, last] + fit.prior[last, last]).toarray()
        root = root @ np.linalg.eigh(root.T @ whole @ root)[1]
        across = root.T @ fit.outer[small:, :small]
        self.root, self.across = from_host(root, like), from_host(across, like)

        precision, span = fit.outer[:small, :small] - across.T @ across, slice(fit.end, last.start)
        prior = fit.prior[span, span].toarray()
        self.small = SmallFactors(design.small, precision, prior, mean[span], like)
        self.log_volume = float(np.linalg.slogdet(root)[1] + np.log(fit.stretches).sum())

    def __call__(
        self, z: Tensor, priors: list[Tensor | None], ratio: Tensor | None
    ) -> tuple[list[Tensor], Tensor]:
        """Return each term's values, ``(size, n)``, and the log determinant less `log_volume`.

        Args:
            z: ``(size of w, n)``.
            priors: Each factor's P, ``(n, width, width)`` in float64, in the order of the terms.
            ratio: ρ, ``(n,)``.
        """
        first, middle, small, dense = z.split(self.sizes)
        design, count = self.design, len(self.large)
        effects, log_determinant = self.small(small, priors[count:], ratio)
        change = effects - self.means[2]
        dense = self.root @ (dense - self.across @ change)
        values = list(effects.split([slot.size for slot in design.small])) if design.small else []
        if design.coefficients not in design.large:
            values.append(dense + self.means[3])
        changes = [change, dense]

        if len(self.stretches):
            middle = middle.addmm(self.directions, self.stretches * (self.directions.T @ middle))
        sizes = [slot.size for slot in design.large[self.exact :]]
        noises = [first][: self.exact] + list(middle.split(sizes) if sizes else ())
        for index in reversed(range(count)):
            stage = self.large[index]
            own, log_width = stage(noises[index], torch.cat(changes), priors[index], ratio)
            values.insert(0, own)
            if index:
                changes.insert(0, own - stage.mean)
            log_determinant = log_determinant + log_width
        return values, log_determinant


class _Large:
    """The step of one large term, whose D is block diagonal."""

    def __init__(self, fit: Elimination, stage: Stage, mean: Array, like: Tensor) -> None:
        slot = stage.slot
        self.shape = slot.width, slot.groups, -1
        # The coefficients' prior does not change, and neither does the precision fitted for them.
        pivots = stage.blocks if slot is fit.design.coefficients else stage.pivots
        self.pivots = from_host(pivots.transpose(1, 2, 0)[..., None], like)
        self.mean = from_host(mean[slot.span, None], like)
        self.pull = from_host(stage.precision @ mean[slot.span, None], like)
        self.coupling = Matrix(stage.coupling, fit.outer_coupling(stage), like)

    def __call__(
        self, z: Tensor, change: Tensor, prior: Tensor | None, ratio: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        pivots, pull = self.pivots, self.pull - self.coupling @ change
        if prior is not None:
            if ratio is not None:
                pivots, pull = pivots * ratio.to(z.dtype), pull * ratio.to(z.dtype)
            pivots = pivots + prior.permute(1, 2, 0)[:, :, None].to(z.dtype).contiguous()
        values, log_width = _draw(pivots, pull.view(self.shape), z.view(self.shape))
        return values.flatten(0, 1), log_width


def _draw(precision: Tensor, pull: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """Return L⁻ᵀ (L⁻¹ pull + z) and −log det L, where L Lᵀ = ``precision``.

    The blocks are on the first axes, ``(width, width, groups, n)``. LAPACK is slow on many small
    matrices, so this eliminates one column at a time in all of them.
    """
    if len(z) > _NARROW:
        blocks = precision.expand(-1, -1, *z.shape[1:]).flatten(2).permute(2, 0, 1)
        values, log_width = Draw.apply(blocks, pull.flatten(1).T, z.flatten(1).T)
        return values.T.reshape(z.shape), log_width.view(z.shape[1:]).sum(0, dtype=torch.float64)
    if len(z) == 1:
        width = precision.squeeze(0).rsqrt()
        return width * z.addcmul(width, pull), width.log().sum((0, 1), dtype=torch.float64)
    pivot, column = precision[0, 0], precision[1:, 0]
    slopes, corner = column / pivot, precision[1:, 1:]
    # The margin keeps rounding from making a pivot negative.
    shrunk = slopes * (1 - 4 * torch.finfo(z.dtype).eps)
    rest, log_rest = _draw(corner - shrunk[:, None] * column, pull[1:] - slopes * pull[0], z[1:])
    own, log_own = _draw(pivot[None, None], pull[:1], z[:1])
    return torch.cat([own - (slopes * rest).sum(0), rest]), log_own + log_rest
