"""The kernel Stein discrepancy: how far draws are from a density known up to a constant."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mlmc_torch.bayes.draws import Draws
from mlmc_torch.bayes.model.batching.vectorise import vectorised
from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.runtime.arguments import positive
from mlmc_torch.runtime.layout import Layout, Named, Tree, as_tree, leaves
from mlmc_torch.runtime.modes import numerical_mode

_BLOCK = 512
_BLOCK_VALUES = 2**20


def kernel_stein_discrepancy(
    draws: Draws | Tree,
    target: Posterior | Callable[[Any], Tensor] | Tree | None = None,
    *,
    scale: float = 1.0,
) -> float:
    """Measure how far draws are from a target, bias included (Gorham and Mackey, 2017).

    For draws from the target it falls like ``1 / √n``. For biased ones it levels off. Use it to
    compare samplers or step sizes, with the same number of draws and the same ``scale``.

    Args:
        draws: What `sample` returns, or a tensor or a dict of tensors with draws on the first axis.
        target: A `Posterior`, whose constrained parameters are compared in unconstrained
            coordinates; a function ``(params) -> log density`` on all of space; or that function's
            gradient at each draw, shaped like ``draws``. The default is the posterior of ``draws``.
        scale: The length c of the kernel ``(1 + ‖x − y‖² / c²)^(−1/2)``. A typical distance
            between draws is a good choice.
    """
    scale = positive("scale", scale)
    named = _named(draws)
    if target is None and (target := getattr(draws, "posterior", None)) is None:
        raise TypeError(
            "target is required: a Posterior, a log density, or its gradient at the draws"
        )
    with numerical_mode():
        points, scores = _with_scores(named, target)
        points, scores = points.double(), scores.to(points.device, torch.float64)
        if lost := int((~(points.isfinite() & scores.isfinite()).all(1)).sum()):
            raise ValueError(
                f"{lost} of {len(points)} draws, or the target's gradients at them, are not finite"
            )
        # Centred points keep their digits in a difference of inner products.
        points, scores = (points - points.mean(0)) / scale, scores * scale
        blocks = list(zip(points.split(_BLOCK), scores.split(_BLOCK), strict=True))
        total = sum(
            (1 if i == j else 2) * _stein_kernel(*first, *second).sum()
            for i, first in enumerate(blocks)
            for j, second in enumerate(blocks[: i + 1])
        )
    return math.sqrt(max(float(total), 0.0)) / (len(points) * scale)


def _stein_kernel(x: Tensor, s: Tensor, y: Tensor, t: Tensor) -> Tensor:
    """Return ``(n, m)`` values for points ``x`` and ``y`` with scores ``s`` and ``t``.

    With r = ‖x − y‖ and k = (1 + r²)^(−1/2), it is ``s·t k + ((s − t)·(x − y) + d) k³ − 3 r² k⁵``.
    """

    def between(a: Tensor, b: Tensor) -> Tensor:
        """Return (aᵢ − bⱼ) · (xᵢ − yⱼ)."""
        return (a * x).sum(1)[:, None] + (b * y).sum(1) - a @ y.T - x @ b.T

    squares = between(x, y).clamp_(min=0)
    k = (1 + squares).rsqrt()
    return s @ t.T * k + (between(s, t) + x.shape[1] - 3 * squares * k**2) * k**3


def _named(draws: Draws | Tree) -> Named:
    if isinstance(draws, Draws):
        return {name: x.flatten(0, 1) for name, x in leaves(draws.values, "draws").items()}
    named = leaves(draws, "draws")
    lengths = {leaf.shape[:1] for leaf in named.values()}
    if len(lengths) > 1 or lengths & {(), (0,)}:
        shapes = Layout.of(named).shapes.values()
        raise ValueError(f"draws must share a first axis that is not empty, got shapes {[*shapes]}")
    return {name: leaf.detach() for name, leaf in named.items()}


def _with_scores(named: Named, target: Any) -> tuple[Tensor, Tensor]:
    """Return the draws and the log density's gradient at them, each ``(n, d)``."""
    layout, n = Layout.of(named, 1), len(next(iter(named.values())))
    if isinstance(target, Posterior):
        return _unconstrained(named, target)
    points = layout.flatten(named, (n,))
    if callable(target):
        return points, _scores(lambda x: target(layout.unflatten(x)), points, _BLOCK)
    given = leaves(target, "target")
    if Layout.of(given) != Layout.of(named):
        raise ValueError(
            f"gradients must be shaped like the draws, {Layout.of(named).shapes}, "
            f"got {Layout.of(given).shapes}"
        )
    return points, layout.flatten(given, (n,)).detach()


def _unconstrained(named: Named, posterior: Posterior) -> tuple[Tensor, Tensor]:
    space, start = posterior._space, posterior._start
    layout = Layout.of(leaves(posterior.init, "init"))
    if Layout.of(named, 1) != layout:
        raise ValueError(
            f"each draw must be shaped like the posterior's init, {layout.shapes}, "
            f"got {Layout.of(named, 1).shapes}"
        )
    if space.layout.size > layout.size:
        raise ValueError(
            "circular parameters are not supported, since an angle has no unique unconstrained "
            "value"
        )

    def log_density(x: Tensor) -> Tensor:
        params, log_jacobian = space.constrain_with_jacobian(x)
        return posterior(params) + log_jacobian

    draws = as_tree({name: named[name].to(start) for name in layout.shapes})
    points = vectorised(lambda one: space.unconstrain(leaves(one, "draws")), "constraints", draws)
    return points, _scores(log_density, points, max(1, _BLOCK_VALUES // posterior.rows // 16))


def _scores(log_density: Callable[[Tensor], Tensor], points: Tensor, block: int) -> Tensor:
    scores = []
    for part in points.split(block):
        with torch.enable_grad():
            values = vectorised(log_density, "target", x := part.clone().requires_grad_())
            if values.numel() != len(part):
                raise ValueError(
                    f"target must return one log density, got shape {tuple(values.shape[1:])}"
                )
            scores += torch.autograd.grad(values.sum(), x)
    return torch.cat(scores)
