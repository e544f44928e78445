"""Find a posterior's mode and the Gaussian around it."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import Expansion, LogDensity
from mlmc_torch.bayes.density.rounding import precise_enough, typical_points
from mlmc_torch.bayes.laplace.low_rank import balance, fit_low_rank
from mlmc_torch.bayes.laplace.mode_checks import fit_widths, require_hill, require_resolution
from mlmc_torch.bayes.laplace.newton import CHEAP_PROBE, MAX_STEPS, Summit, climb, newton, refine
from mlmc_torch.bayes.transforms.affine import DenseReference, LowRankReference, Reference
from mlmc_torch.runtime.deadline import OutOfTimeError, time_limit

# Up to this many parameters the Gaussian has the whole Hessian, whose eigenvectors then take about
# a second for each Newton step. Above, it is low rank plus diagonal. The limit of a map that is
# fitted to draws, `affine.MAX_DENSE`, is lower, since that takes several draws for each parameter.
MAX_HESSIAN = 2000
# Above this many, autograd's Hessians cost so much that L-BFGS climbs, and few Newton steps follow.
_CHEAP_HESSIAN, _FEW_NEWTON_STEPS = 128, 6
# The search starts on a subset of the rows. Built-in models seek out their rare categories. Others
# must meet them by chance, and so take one row in so many, up to the larger number.
SMALL_SUBSET, _SUBSET_SHARE, LARGE_SUBSET = 4096, 16, 2**15
# However late it is, each step towards a rough guess gets so many seconds.
_GRACE_SECONDS = 0.5
_ROUGH_ROWS = 512


@dataclass(frozen=True)
class Mode:
    """A Gaussian at a local maximum.

    Attributes:
        reference: The Gaussian.
        value: The log density there.
        expansion: The derivatives in the reference's coordinates, if they are at hand.
        in_float64: Whether the density had to be computed in float64 for rounding not to matter.
        rough: Whether time ran out, so that this is only the best point and widths found by then.
    """

    reference: Reference
    value: float
    expansion: Expansion | None = None
    in_float64: bool = False
    rough: bool = False

    @property
    def point(self) -> Tensor:
        """The maximum itself. The reference may sit a last small Newton step short of it."""
        if self.expansion is None:
            return self.reference.mean
        return self.reference(self.expansion.gradient.to(self.reference.mean))


@dataclass
class _Progress:
    """The best that a search has so far. Its Gaussian has unit widths until they are ``known``."""

    reference: Reference
    known: bool = False

    def reach(self, point: Tensor) -> None:
        """Move the Gaussian to a better point."""
        self.reference = copy.copy(self.reference)
        self.reference.mean = point

    def fit(self, reference: Reference) -> None:
        """Take a Gaussian whose widths were measured."""
        self.reference, self.known = reference, True


def find_mode(
    density: LogDensity, start: Tensor, generator: Generator, most_rows: int = LARGE_SUBSET
) -> Mode:
    """Return the mode that a climb from ``start`` leads to, or a rough one if time runs out.

    ``most_rows`` limits the share of the rows on which the climb begins.
    """
    best = _Progress(LowRankReference.unit(start))
    search = partial(nearest_mode, generator=generator, best=best, most_rows=most_rows)
    with suppress(OutOfTimeError):
        return search(density, start) if density.concave else _precisely(search, density, best)
    if not best.known:
        # Not even one Hessian was finished. Gradients get somewhere sooner.
        with time_limit(_GRACE_SECONDS), suppress(OutOfTimeError):
            climb(density, best.reference, best.reach)
        with time_limit(_GRACE_SECONDS), suppress(OutOfTimeError):
            part, unit = density.subset(_ROUGH_ROWS, generator), best.reference
            assert isinstance(unit, LowRankReference)
            best.fit(balance(part, unit, generator))
    return Mode(best.reference, math.nan, rough=True)


def _precisely(
    search: Callable[[LogDensity, Tensor], Mode], density: LogDensity, best: _Progress
) -> Mode:
    """Search in the density's own type, and again in float64 if rounding may have misled that."""
    start = best.reference.mean
    try:
        mode = search(density, start)
    except ValueError:
        nearby = LowRankReference.unit(best.reference.mean, torch.full_like(start, 0.1))
        if (wide := precise_enough(density, typical_points(nearby))) is density:
            raise
    else:
        if (wide := precise_enough(density, typical_points(mode.reference))) is density:
            return mode
        start = mode.reference.mean
    return replace(search(wide, start), in_float64=True)


def nearest_mode(
    density: LogDensity,
    start: Tensor,
    generator: Generator,
    best: _Progress | None = None,
    most_rows: int = LARGE_SUBSET,
) -> Mode:
    """Climb from ``start`` by Newton's method, on a subset of the rows first if there are many."""
    best, steps = best or _Progress(LowRankReference.unit(start)), MAX_STEPS
    if len(start) > MAX_HESSIAN:
        return _low_rank_mode(density, start, generator, best)
    if len(start) > _CHEAP_HESSIAN and not density.concave:
        start, steps = climb(density, LowRankReference.unit(start), best.reach), _FEW_NEWTON_STEPS
    reference = DenseReference(start, torch.eye(len(start), device=start.device))
    share = 0 if density.concave else min(density.rows // _SUBSET_SHARE, most_rows)
    part = density.subset(max(SMALL_SUBSET, 20 * len(start), share), generator)
    if part is not density:
        warm = newton(part, reference, steps, best.fit, roughly=True)
        reference = (warm.is_settled and refine(density, warm.reference)) or reference
    reference, expansion, is_settled = summit = newton(density, reference, steps, best.fit)
    if not is_settled:
        return _rescue(density, summit, best)
    require_resolution(reference, settled=True)
    # On a flat top or a sharp peak, the curvature says little of the width.
    is_cheap = density.sweep_rows * len(start) <= CHEAP_PROBE
    fitted = fit_widths(density, reference, slack=3.0) if is_cheap else reference
    return Mode(fitted, expansion.value, expansion if fitted is reference else None)


def _low_rank_mode(
    density: LogDensity, start: Tensor, generator: Generator, best: _Progress
) -> Mode:
    reference = LowRankReference.unit(start)
    # The second climb is preconditioned by the curvature that the first one found.
    for _ in range(2):
        reference = fit_low_rank(density, climb(density, reference, best.reach), generator)
        best.fit(reference)
    return Mode(reference, float(density.value(reference.mean[None])))


def _rescue(density: LogDensity, summit: Summit, best: _Progress) -> Mode:
    """Tell a mode with a kink or a flat top from no mode at all, and fit a Gaussian to it."""
    reference = summit.reference
    require_resolution(reference, settled=False)
    # A density that rises for ever does so along the Newton step, seldom along an axis.
    heading = reference.push(summit.expansion.gradient.to(reference.mean))
    reference = fit_widths(density, reference)
    peak = climb(density, reference, best.reach)
    reference = fit_widths(density, DenseReference(peak, reference.scale))
    require_resolution(reference, settled=False)
    require_hill(density, reference, heading)
    return Mode(reference, float(density.value(peak[None])))
