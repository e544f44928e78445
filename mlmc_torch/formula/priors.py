"""The priors of a formula's parameters: the user's own, their description, and their weight."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution, LKJCholesky

from mlmc_torch.formula.design.model import Model, Row
from mlmc_torch.formula.messages import InputError, listed, shown
from mlmc_torch.formula.report.fitted import Fitted
from mlmc_torch.formula.spelling import near_names
from mlmc_torch.regression.estimation.standard import Replaced
from mlmc_torch.regression.parameters import Link, Parameter
from mlmc_torch.regression.priors import bounds_of
from mlmc_torch.regression.terms.coefficients import COEFFICIENTS
from mlmc_torch.runtime.display.text import plain_number

# A prior outweighs the data if it gives this share of the precision, or moves a mean this many sds.
_HEAVY_SHARE, _HEAVY_MOVE = 0.5, 1.0


def replacements(model: Model, given: Any) -> Replaced:
    """Check the user's priors, and find the parameters that they name."""
    if not isinstance(given, Mapping):
        raise TypeError(f"priors must be a dict by parameter name, got {type(given).__name__}")
    parameters = model.parameters()
    handles = list(dict.fromkeys(handle for each in parameters for handle in each.handles))
    for name in given:
        if name not in handles:
            advice = near_names(str(name), handles)
            raise InputError(f"priors: the model has no parameter {shown(str(name))}. {advice}")
    found: dict[Parameter, dict[int, Distribution]] = {}
    for each in parameters:
        if name := next((handle for handle in each.handles if handle in given), None):
            found.setdefault(each.block, {})[each.place] = _checked(
                name, given[name], each.block.link
            )
    return found


def describe(row: Row, prior: Distribution, is_centred: bool) -> str:
    """Such as 'Normal(0, 2.5)', with the arguments that torch takes."""
    kind = type(prior).__name__.removesuffix("Cholesky")
    # The signature has the order, and a few distributions keep their arguments in another.
    names = [x for x in inspect.signature(type(prior)).parameters if x in prior.arg_constraints]
    values = [float(getattr(prior, name)) for name in names]
    within = values[-1] if names[-1:] == ["scale"] else math.inf
    numbers = [plain_number(value, within=within).replace(",", "") for value in values]
    if row.block.link is Link.LOG and bounds_of(prior)[0] < 0:
        kind = f"positive {kind}"
    at_centre = is_centred and _is_intercept(row)
    return f"{kind}({', '.join(numbers)}){', where the columns are at their means' * at_centre}"


def weight_note(
    fitted: Fitted, priors: Mapping[str, Distribution], centre: np.ndarray, remedy: str
) -> str | None:
    """A note on the coefficients and sds whose prior outweighs the data.

    Raising a prior to the power α changes any posterior mean at the rate of its covariance with
    the log prior. That gives the prior's share of the precision, and its pull on the mean.
    """
    moves = {}
    shifts = fitted.blocks["coefficients"].draws[..., 1:] @ centre
    for each in fitted.model.parameters():
        if not each.block.has_units:
            continue
        draws = fitted.draws_of(each)
        if _is_intercept(each):
            draws = draws + shifts[:, each.output] * (1 if each.block == COEFFICIENTS else -1)
        if not 0 < draws.std() < np.inf:
            continue
        density = _log_density(priors[each.name], draws)
        z, density = (draws - draws.mean()) / draws.std(), density - density.mean()
        share, pull = -np.mean(z**2 * density), abs(np.mean(z * density))
        if share > _HEAVY_SHARE or pull > _HEAVY_MOVE * (1 - share):
            moves[each.name] = pull / max(1 - share, 0.1)
    if not moves:
        return None
    names = sorted(moves, key=moves.__getitem__, reverse=True)
    return (
        f"The prior outweighs the data for {listed(names, 5)}: it gives over half of the "
        f"precision, or moves the mean by over one sd. To widen it, use {remedy}."
    )


def _is_intercept(row: Row) -> bool:
    return row.block.link is Link.CUTPOINTS or (row.block, row.place) == (COEFFICIENTS, 0)


def _log_density(prior: Distribution, draws: np.ndarray) -> np.ndarray:
    held = [
        x
        for x in (getattr(prior, name, None) for name in prior.arg_constraints)
        if torch.is_tensor(x)
    ]
    values = torch.tensor(draws, device=held[0].device if held else "cpu")
    return prior.log_prob(values).detach().reshape(-1).cpu().numpy()


def _checked(name: str, prior: Any, link: Link) -> Distribution:
    where = f"priors[{name!r}]"
    if not isinstance(prior, Distribution):
        raise TypeError(f"{where} must be a torch distribution such as Normal(0, 1), got {prior!r}")
    if isinstance(prior, LKJCholesky) != (link is Link.CORRELATIONS):
        raise InputError(
            f"{where}: correlations need an LKJCholesky prior, and no other parameter can have one."
        )
    if prior.batch_shape.numel() != 1 or (prior.event_shape and not isinstance(prior, LKJCholesky)):
        raise InputError(f"{where} must be the distribution of one number, got {prior}.")
    if not link.is_covered_by(prior):
        values = "all positive numbers" if link.least == 0 else "all numbers"
        raise InputError(
            f"{where} must allow {values}, got {prior}. For a bounded parameter, write the model "
            "with Posterior and its constraints."
        )
    return prior
