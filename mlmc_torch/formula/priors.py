"""The priors of a formula's parameters: the user's own, their description, and their weight."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution, LKJCholesky

from mlmc_torch.formula.fitted import Fitted
from mlmc_torch.formula.messages import InputError, listed, shown
from mlmc_torch.formula.model import Model, Parameter
from mlmc_torch.formula.spelling import near_names
from mlmc_torch.glm.fitting import Estimates
from mlmc_torch.glm.standard import Replaced
from mlmc_torch.runtime.text import plain_number

# A prior outweighs the data if it gives this share of the precision, or moves a mean this many sds.
_HEAVY_SHARE, _HEAVY_MOVE = 0.5, 1.0
_SIGNED = ("coefficients", "cutpoints")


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
    found: dict[str, dict[int, Distribution]] = {}
    for each in parameters:
        if name := next((handle for handle in each.handles if handle in given), None):
            found.setdefault(each.block, {})[each.place] = _checked(name, given[name], each.block)
    return found


def priors_of(model: Model, estimates: Estimates, replaced: Replaced) -> dict[str, Distribution]:
    """Return the prior of each row of the summary."""
    found = {}
    for each in model.parameters():
        if each.place in replaced.get(each.block, ()):
            found[each.name] = replaced[each.block][each.place]
        elif each.block.startswith("correlation_"):
            found[each.name] = LKJCholesky(2, torch.ones((), device="cpu"))
        else:
            kind, arguments = estimates.priors[each.block]
            own = [np.ravel(x)[each.place if np.ndim(x) else 0] for x in arguments]
            tensors = torch.tensor(own, dtype=torch.float64, device="cpu")
            found[each.name] = getattr(torch.distributions, kind)(*tensors, validate_args=False)
    return found


def describe(parameter: Parameter, prior: Distribution, is_centred: bool) -> str:
    """Such as 'Normal(0, 2.5)', with the arguments that torch takes."""
    kind = type(prior).__name__.removesuffix("Cholesky")
    # The signature has the order, and a few distributions keep their arguments in another.
    names = [x for x in inspect.signature(type(prior)).parameters if x in prior.arg_constraints]
    values = [float(getattr(prior, name)) for name in names]
    within = values[-1] if names[-1:] == ["scale"] else math.inf
    numbers = [plain_number(value, within=within).replace(",", "") for value in values]
    if parameter.block.startswith(("sd_", "noise_", "shape", "df")) and _ends(prior)[0] < 0:
        kind = f"positive {kind}"
    at_centre = is_centred and _is_intercept(parameter)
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
        if not each.block.startswith(("coefficients", "cutpoints", "sd_", "noise_")):
            continue
        draws = fitted.draws_of(each)
        if _is_intercept(each):
            draws = draws + shifts[:, each.output] * (-1 if each.block == "cutpoints" else 1)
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


def _is_intercept(parameter: Parameter) -> bool:
    return parameter.block == "cutpoints" or (parameter.block, parameter.place) == (_SIGNED[0], 0)


def _log_density(prior: Distribution, draws: np.ndarray) -> np.ndarray:
    held = [
        x
        for x in (getattr(prior, name, None) for name in prior.arg_constraints)
        if torch.is_tensor(x)
    ]
    values = torch.tensor(draws, device=held[0].device if held else "cpu")
    return prior.log_prob(values).detach().reshape(-1).cpu().numpy()


def _ends(prior: Distribution) -> tuple[float, float]:
    support = prior.support
    return float(getattr(support, "lower_bound", -math.inf)), float(
        getattr(support, "upper_bound", math.inf)
    )


def _checked(name: str, prior: Any, block: str) -> Distribution:
    where = f"priors[{name!r}]"
    if not isinstance(prior, Distribution):
        raise TypeError(f"{where} must be a torch distribution such as Normal(0, 1), got {prior!r}")
    if isinstance(prior, LKJCholesky) != block.startswith("correlation_"):
        raise InputError(
            f"{where}: correlations need an LKJCholesky prior, and no other parameter can have one."
        )
    if prior.batch_shape.numel() != 1 or (prior.event_shape and not isinstance(prior, LKJCholesky)):
        raise InputError(f"{where} must be the distribution of one number, got {prior}.")
    (lower, upper), least = _ends(prior), -math.inf if block in _SIGNED else 0
    if lower > least or upper < math.inf or getattr(prior.support, "is_discrete", False):
        values = "all numbers" if block in _SIGNED else "all positive numbers"
        raise InputError(
            f"{where} must allow {values}, got {prior}. For a bounded parameter, write the model "
            "with Posterior and its constraints."
        )
    return prior
