"""How far a row's likelihood is from quadratic, from differences along a few random lines."""

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.transforms.affine import Reference
from mlmc_torch.runtime.streams import normal

STENCIL = (-2, -1, 1, 2)
_LINES = 6


def stencil_points(reference: Reference, generator: Generator) -> Tensor:
    """Return the points that `beyond_quadratic` needs, on a few random lines through the mean."""
    mean = reference.mean
    offsets = reference.push(normal((_LINES, len(mean)), mean, generator))
    return torch.cat([mean[None], *(mean + step * offsets for step in STENCIL)])


def beyond_quadratic(values: Tensor) -> Tensor:
    """Return the size of third and fourth differences along lines through one centre.

    ``values`` is ``(1 + 4 × lines, rows)``: the centre, and every line at each step of `STENCIL`.
    """
    far_left, left, right, far_right = (values[1:] - values[0]).chunk(len(STENCIL))
    third = far_right - far_left - 2 * (right - left)
    fourth = far_right + far_left - 4 * (right + left)
    return (third.square() + fourth.square()).mean(0).sqrt()
