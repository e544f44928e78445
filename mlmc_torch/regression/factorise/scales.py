"""The parameters that do not enter η, as one unconstrained vector θ."""

import torch
from torch import Tensor

from mlmc_torch.regression.model import Regression
from mlmc_torch.regression.parameters import Link, Params


class Scales:
    """The map from θ, ``(n, size)``, to `Regression.scales` by name. ``start`` has one value.

    Cutpoints can all move together, as an intercept would. That shift is one more coefficient at
    the end of w, and θ holds their gaps alone.
    """

    def __init__(self, regression: Regression, start: Params) -> None:
        self.parameters = regression.scales
        free = {x.name: x.link.transform.inv(start[x.name].double()) for x in self.parameters}
        self.shifted = next((x.name for x in self.parameters if x.link is Link.CUTPOINTS), None)
        if self.shifted:
            free[self.shifted] = free[self.shifted][1:]
            # The best known cutpoints are held still.
            known = start[self.shifted].double().sigmoid()
            self.anchor = known * (1 - known) / (known * (1 - known)).sum()
        self.shapes = [part.shape for part in free.values()]
        self.start = [value for part in free.values() for value in part.flatten().tolist()]

    def __call__(self, theta: Tensor) -> tuple[Params, Tensor]:
        """Return the scales, and the log determinant."""
        named, log_determinant, n = {}, theta.new_zeros(len(theta)), len(theta)
        for own, shape, part in zip(self.parameters, self.shapes, self.split(theta), strict=True):
            free, transform = part.reshape(n, *shape), own.link.transform
            if own.name == self.shifted:
                free = torch.cat([free.new_zeros(n, 1), free], 1)
            named[own.name] = transform(free)
            terms = transform.log_abs_det_jacobian(free, named[own.name])
            log_determinant = log_determinant + terms.reshape(n, -1).sum(1)
        if self.shifted:
            named[self.shifted] = named[self.shifted] - named[self.shifted] @ self.anchor[:, None]
        return named, log_determinant

    def split(self, theta: Tensor) -> tuple[Tensor, ...]:
        """Return each parameter's part of θ."""
        return theta.split([shape.numel() for shape in self.shapes], 1) if self.shapes else ()
