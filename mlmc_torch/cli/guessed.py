"""Fit a request, and replace a guessed family that the data contradict."""

import time
import warnings
from dataclasses import replace
from typing import NamedTuple

from mlmc_torch.cli.design import Request
from mlmc_torch.cli.options import DataOptions
from mlmc_torch.formula.fitting import fit_design
from mlmc_torch.formula.report.checks import mean_log_likelihood
from mlmc_torch.formula.report.fitted import Fitted
from mlmc_torch.regression.estimation.settings import Settings
from mlmc_torch.runtime.display.text import plain_number

# Even after max_seconds, a replacement has this long to make a rough guess.
_LEAST_SECONDS = 1.0


class _Attempt(NamedTuple):
    request: Request
    fitted: Fitted
    warned: list[warnings.WarningMessage]


def fit_request(
    request: Request, settings: Settings, options: DataOptions
) -> tuple[Request, Fitted]:
    """Return the request that was fitted in the end, and its fit."""
    started, limit = time.perf_counter(), settings.max_seconds
    best = _attempt(request, settings)
    if families := _replacements(best.fitted, options) if request.is_provisional else []:
        ratio = best.fitted.dispersion or 0
        left = limit and max(limit - (time.perf_counter() - started), _LEAST_SECONDS)
        settings = replace(settings, max_seconds=left)
        attempts = [_attempt(request.in_family(name, options), settings) for name in families]
        best = max(
            attempts, key=lambda x: mean_log_likelihood(x.fitted, x.request.design.predictors)
        )
        note = (
            f"The counts' variance is {plain_number(ratio, 2)} times what a Poisson model allows, "
            f"so the first guess, poisson, was replaced by {best.request.family}."
        )
        known, notes = len(request.design.notes), best.fitted.notes
        notes = (*notes[:known], note, *notes[known:])
        guess = f"varies {'more' if ratio > 1 else 'less'} than Poisson counts do"
        best = _Attempt(
            replace(best.request, guess=guess), replace(best.fitted, notes=notes), best.warned
        )
    for each in best.warned:
        warnings.warn(each.message, stacklevel=1)
    return best.request, replace(best.fitted, seconds=time.perf_counter() - started)


def _attempt(request: Request, settings: Settings) -> _Attempt:
    with warnings.catch_warnings(record=True) as warned:
        return _Attempt(request, fit_design(request.design, settings, {}, "--prior-scale"), warned)


def _replacements(fitted: Fitted, options: DataOptions) -> list[str]:
    """The families to try in place of a Poisson one. Amounts that include a 0 pass for counts."""
    if fitted.dispersion is None:
        return []
    # An offset on the log scale means nothing to a linear model.
    linear = [] if fitted.model.offsets else ["linear" if options.formula is None else "gaussian"]
    return linear + ["negative_binomial"] * (fitted.dispersion > 1)
