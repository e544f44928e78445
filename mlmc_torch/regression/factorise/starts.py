"""Where the fit of the scales starts.

Priors that are far narrower than the data can give the posterior several modes: what the
coefficients may not explain is taken up by the noise, or by the effects of one factor. The fit
then starts once more near each of those.
"""

import numpy as np

from mlmc_torch.regression.design.grouped import GroupedDesign
from mlmc_torch.regression.factorise.scales import Scales
from mlmc_torch.regression.families.base import Family
from mlmc_torch.regression.matrices import Array, as_tensor, to_host
from mlmc_torch.regression.model import Regression

# Priors are narrow if η varies this many times as much as they allow.
_CONFLICT = 4.0


def guess(family: Family, design: GroupedDesign) -> Array:
    """Return an η that suits each row's y, ``(rows, outputs)``."""
    return np.tile(family.guess(as_tensor(design.y)).numpy()[:, None], design.outputs)


def starts(regression: Regression, design: GroupedDesign, scales: Scales) -> list[Array]:
    """Return one θ, or several if the priors are narrow."""
    first, eta = np.array(scales.start), guess(regression.family, design)[:, 0] - design.offset
    if not len(first):
        return [first]
    size, spread, squares = np.sqrt(np.mean(eta**2)), eta.std(), np.empty(design.size)
    columns = np.concatenate([design.front.power(2).sum(0), np.square(design.back).sum(0)])
    squares[design.places] = columns[:, None] / design.rows
    # Each term with the parameter whose prior limits it, and the size of each of its columns.
    limits = {
        slot: (slot.term.scales[0].name, np.sqrt(squares[slot.span].reshape(slot.width, -1).sum(1)))
        for slot in design.slots
        if slot is not design.coefficients
    }

    def is_narrow(name: str, sizes: Array, needed: float) -> bool:
        if name not in regression.prior_scales:
            return False
        widths = to_host(regression.prior_scales[name]).ravel()
        return bool(needed > _CONFLICT * np.linalg.norm(widths * sizes[: len(widths)]))

    fixed = design.coefficients
    if not is_narrow(fixed.term.effects.name, np.sqrt(squares[fixed.span]), size) and not any(
        is_narrow(*own, spread) for own in limits.values()
    ):
        return [first]
    counts = [shape.numel() for shape in scales.shapes]
    names = np.repeat([own.name for own in scales.parameters], counts)
    quiet = first + np.repeat([own.quieter for own in scales.parameters], counts)
    found = [first, quiet] if (quiet != first).any() else [first]
    for name, sizes in limits.values():
        found.append(quiet.copy())
        found[-1][names == name] = np.log(size / np.where(sizes > 0, sizes, size))
    return found
