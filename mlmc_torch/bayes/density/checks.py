"""Check that the gradient, which is all that chains see, tells the whole story of the density."""

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.rounding import precise_enough, rounding_noise

_ROWS = 256
_SEGMENTS = 32
_NODES = 16
# The most numbers that the nodes may hold.
_ROOM = 2**19


def gradient_blind_spots(density: LogDensity, x: Tensor, generator: Generator) -> list[str]:
    """Look for walls and jumps among the points ``x`` that pilot chains visited."""
    if density.concave:
        return []
    part = density.subset(_ROWS, generator)
    values = part.value(x)
    if outside := int((~values.isfinite()).sum()):
        return [
            f"the log density is not finite at {outside} of {len(x)} points that the chains "
            "visited. Chains follow the gradient, so they do not stop at an undeclared bound: "
            "declare every bound in `constraints`"
        ]
    if breach := support_breach(density, x):
        return [breach]
    count = min(_SEGMENTS, len(x) // 2, max(_ROOM // x.shape[1] // _NODES, 2))
    starts, ends = x[:count], x[-count:]
    if _misses_changes(part, starts, ends, values[-count:] - values[:count]):
        wide = precise_enough(part, x)
        if not _misses_changes(wide, starts, ends, wide.value(ends) - wide.value(starts)):
            return []
        return [
            "the log density changes in ways that its gradient does not show, and chains follow "
            "the gradient. Remove jumps, rounding and detach() from the model"
        ]
    return []


def support_breach(density: LogDensity, x: Tensor) -> str:
    """Let torch.distributions validate the extreme points, since its formulas stay finite there."""
    model = density.model
    try:
        for index in torch.cat([x.argmin(0), x.argmax(0)]).unique()[:_SEGMENTS]:
            model.log_prior(model.space.constrain(x[index]))
    except torch.linalg.LinAlgError:
        pass
    except ValueError as error:
        # Other constraints, such as the simplex, can fail by rounding alone.
        if any(bound in str(error) for bound in ("GreaterThan", "LessThan", "Interval")):
            breach = str(error).partition(", but")[0]
            return (
                f"the chains left the support of the prior: declare it in `constraints` ({breach})"
            )
    return ""


def _misses_changes(density: LogDensity, starts: Tensor, ends: Tensor, rises: Tensor) -> bool:
    """Compare each segment's rise with the integral of the gradient along it."""
    shares = (torch.arange(_NODES).to(starts)[:, None] + 0.5) / _NODES
    points = torch.lerp(starts[:, None], ends[:, None], shares)
    gradients = density.gradient(points.flatten(0, 1)).view(points.shape)
    slopes = (gradients * (ends - starts)[:, None]).sum(-1).double()
    # Second differences bound the midpoint rule's error, at kinks too.
    slack = slopes.diff(n=2).abs().sum(1) / _NODES + 1e-3 * slopes.abs().mean(1)
    rounding = 10 * density.epsilon * density.value(starts[:1]).abs()
    excess = (rises - slopes.mean(1)).abs() - 0.05 - slack - rounding
    runner_up = float(excess.nan_to_num(0).sort().values[-2]) if len(excess) > 1 else 0.0
    # Four standard deviations of the rounding in a rise, which is the difference of two values.
    return runner_up > 0 and runner_up > 6 * rounding_noise(density, torch.cat([starts, ends]))
