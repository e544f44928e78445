"""Where the fit of the scales starts.

Priors that are far narrower than the data can give the posterior several modes: what the
coefficients may not explain is taken up by the noise, or by the effects of one factor. The fit
then starts once more near each of those.
"""

import numpy as np

from mlmc_torch.bayes.hierarchical.design import Design, Term
from mlmc_torch.bayes.hierarchical.matrices import Array, to_host
from mlmc_torch.bayes.hierarchical.priors import Priors
from mlmc_torch.bayes.hierarchical.whitening import Scales

# Priors are narrow if η varies this many times as much as they allow.
_CONFLICT = 4.0
# How far the other starts move the log of the noise's scale, or of the family's shape.
_QUIETER = {"noise_scale": -3.0, "shape": 3.0}


def starts(design: Design, scales: Scales, priors: Priors) -> list[Array]:
    """Return one θ, or several if the priors are narrow."""
    first, eta = np.array(scales.start), design.guess() - design.offset
    if not len(first):
        return [first]
    size, spread = np.sqrt(np.mean(eta**2)), eta.std()
    squares = np.concatenate([design.front.power(2).sum(0), np.square(design.back).sum(0)])
    factors = [term for term in design.terms if term.factor]

    def column_sizes(term: Term) -> Array:
        own = squares[term.span] / design.rows
        return np.sqrt(own.reshape(term.width, -1).sum(1) if term.factor else own)

    def allowed(term: Term) -> float:
        if (unit := priors.units.get(_name(term))) is None:
            return np.inf
        units = to_host(unit).ravel()
        return float(np.linalg.norm(units * column_sizes(term)[: len(units)]))

    ratios = [size / _CONFLICT > allowed(design.coefficients)]
    if not any(ratios + [spread / _CONFLICT > allowed(term) for term in factors]):
        return [first]
    names = np.repeat(list(scales.shapes), [shape.numel() for shape in scales.shapes.values()])
    quiet = first + [_QUIETER.get(name, 0.0) for name in names]
    found = [first, quiet] if (quiet != first).any() else [first]
    for term in factors:
        found.append(quiet.copy())
        sizes = column_sizes(term)
        found[-1][names == _name(term)] = np.log(size / np.where(sizes > 0, sizes, size))
    return found


def _name(term: Term) -> str:
    return f"sd_{term.factor.name}" if term.factor else "coefficients"
