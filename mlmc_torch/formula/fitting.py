"""`fit`: from a formula and a data frame to a `Fit`."""

import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch.distributions import Distribution

from mlmc_torch.formula.design.building import Design, build_design
from mlmc_torch.formula.design.coding import Naming, unused
from mlmc_torch.formula.frames import Frame
from mlmc_torch.formula.language.expressions import Expression
from mlmc_torch.formula.language.terms import Formula, parse
from mlmc_torch.formula.messages import InputError
from mlmc_torch.formula.priors import describe, replacements, weight_note
from mlmc_torch.formula.report.checks import dispersion
from mlmc_torch.formula.report.fitted import Fitted
from mlmc_torch.formula.result import Fit
from mlmc_torch.formula.table import Column, Table
from mlmc_torch.regression.estimation.fitting import fit_regression
from mlmc_torch.regression.estimation.settings import Settings, device_name, dtype_name
from mlmc_torch.regression.estimation.standard import standardise
from mlmc_torch.regression.families import ALIASES, FAMILIES
from mlmc_torch.regression.matrices import as_tensor
from mlmc_torch.runtime.arguments import integer, one_of, positive
from mlmc_torch.runtime.display.text import plain_number
from mlmc_torch.runtime.streams import resolve_seed

_MIN_DRAWS = 100


def fit(
    formula: str,
    data: Any,
    family: str | None = None,
    *,
    weights: Any = None,
    trials: Any = None,
    priors: Mapping[str, Distribution] | None = None,
    prior_scale: float = 2.5,
    tol: float = 0.01,
    draws: int = 2000,
    seed: int | None = None,
    max_seconds: float | None = None,
    device: torch.device | str | None = None,
    dtype: Any = "float64",
    progress: bool | None = None,
) -> Fit:
    """Fit a Bayesian regression, written as a formula, to a table.

    Args:
        formula: Such as ``"y ~ x + log(z) + offset(log(n)) + (1 + x | g)"``. It sees the table's
            columns and a fixed list of functions, and none of your variables.
        data: A pandas or polars DataFrame. Rows with a missing value are dropped, with a warning.
        family: ``"gaussian"``, ``"student"``, ``"poisson"``, ``"ordinal"`` or another of those
            in the manual. By default numbers are Gaussian, and labels Bernoulli or categorical.
        weights: A column's name, or a number for each row. A row of weight 2 counts twice.
        trials: For a binomial: a column's name, a number for each row, or one number. Or write
            ``p(successes, trials) ~`` in the formula.
        priors: Torch distributions in the data's units, by the name of a row of the summary or of
            a term. ``"coefficients"``, ``"cutpoints"``, ``"sd(g)"`` and ``"cor(g)"`` name several.
        prior_scale: The default prior sd of the effect of one sd of a column.
        tol: The error allowed in each posterior mean, in posterior sds.
        draws: How many posterior draws to keep for intervals, predictions and checks.
        seed: Fixes the result. ``None`` draws one from torch's global generator.
        max_seconds: Stop after about this long, and return the estimate so far.
        device: Where to fit, such as ``"cuda"``. Predictions use NumPy.
        dtype: ``"float32"`` is quicker on large tables. Results are in float64 either way.
        progress: As in `estimate`.

    Returns:
        The fit. If the tolerance was not met, a `ConvergenceWarning` gives the cause.
    """
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string such as 'y ~ x', got {type(formula).__name__}")
    if family is not None:
        one_of("family", family, (*FAMILIES, *ALIASES))
    settings = Settings(
        seed=resolve_seed(seed),
        style="formula",
        prior_scale=positive("prior_scale", prior_scale),
        tol=positive("tol", tol),
        draws=integer("draws", draws, minimum=_MIN_DRAWS),
        max_seconds=None if max_seconds is None else positive("max_seconds", max_seconds),
        device=device_name(device),
        dtype=dtype_name(dtype),
        progress=progress,
    )
    parsed, table = _read(formula, Frame(data, "data"), weights=weights, trials=trials)
    notes: list[str] = []
    table = table.without_gaps(notes.append)
    for note in notes:
        warnings.warn(note, stacklevel=2)
    design = build_design(parsed, table, family, Naming(), notes)
    is_gaussian = family is None and design.model.response.family.noise
    if is_gaussian and np.isin(design.model.observed(design.table)[0], (0, 1)).all():
        note = "The target is 0 or 1, and was taken as Gaussian. Consider the bernoulli family."
        design = replace(design, notes=(*design.notes, note))
    return Fit(
        fit_design(design, settings, {} if priors is None else priors, "prior_scale or priors")
    )


def fit_design(design: Design, settings: Settings, priors: Any, scale_option: str) -> Fitted:
    """Fit a design in its own family, and add notes on what the data contradict.

    ``scale_option`` is what the user can widen a prior with.
    """
    started, model = time.perf_counter(), design.model
    family, (X, offset, terms) = model.response.family, design.predictors
    has_constant = model.intercept is not None or not family.has_intercept
    settings = replace(settings, fit_intercept=has_constant, baseline="first")
    replaced, (y, trials, weights) = replacements(model, priors), model.observed(design.table)
    known = [] if trials is None else [as_tensor(trials)]
    y = family.working(as_tensor(y), *known).numpy()
    weights = weights if trials is None else weights * trials
    data = standardise(family, X, y, settings, weights, offset, terms, replaced)
    found, centre = fit_regression(data), data.columns.centre
    used = {row.name: data.prior_of(row.block, row.place) for row in model.parameters()}
    noise = {"noise_scale": found.noise} if found.noise else {}
    fitted = Fitted(
        model=model,
        blocks={"coefficients": found.coefficients, **noise, **found.others},
        table=design.table,
        rows=len(y),
        priors={x.name: describe(x, used[x.name], bool(centre.any())) for x in model.parameters()},
        notes=design.notes,
        reasons=found.reasons,
        tol=settings.tol,
        seed=settings.seed,
        seconds=0.0,
    )
    notes = []
    # Without a bound on their error, the draws may be a rough guess.
    if np.isfinite(found.coefficients.error).all():
        fitted = replace(fitted, dispersion=dispersion(fitted, design.predictors))
        notes = [_dispersion_note(fitted), weight_note(fitted, used, centre, scale_option)]
    seconds = time.perf_counter() - started
    return replace(fitted, notes=(*fitted.notes, *filter(None, notes)), seconds=seconds)


def _dispersion_note(fitted: Fitted) -> str | None:
    if (ratio := fitted.dispersion) is None:
        return None
    family, factor = fitted.model.response.family, max(ratio, 1 / max(ratio, 1e-12)) ** 0.5
    verdict = f"small. {family.remedy}" if ratio > 1 else "large."
    return (
        f"The counts' variance is {plain_number(ratio, 2)} times what the {family.name} family "
        f"allows, so the sds are about {factor:,.1f} times too {verdict}"
    )


def _read(text: str, frame: Frame, **extras: Any) -> tuple[Formula, Table]:
    """Parse the formula, add the weights and trials that came beside it, and read the columns."""
    names = [given for given in extras.values() if isinstance(given, str)]
    formula, added = parse(text, [name for name in frame.names if name not in names]), {}
    for role, given in extras.items():
        if given is None or isinstance(given, str):
            part = None if given is None else Expression.column(given)
        elif not (values := _numbers(role, given, len(frame.index))).ndim:
            part = Expression("constant", float(values), text=role)
        else:
            part = Expression.column(unused(role, formula.uses()))
            added[part.head] = Column(part.head, values)
        formula = formula.with_parts(**{role: part})
    used = {name: only for name, only in formula.uses().items() if name not in added}
    table = frame.read(used)
    if not len(table):
        raise InputError("data has no rows.")
    return formula, replace(table, columns={**table.columns, **added})


def _numbers(role: str, given: Any, rows: int) -> np.ndarray:
    try:
        values = np.array(given.cpu() if isinstance(given, torch.Tensor) else given, dtype=float)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{role} must be a column's name or numbers: {error}") from error
    if values.shape not in ((), (rows,)):
        raise ValueError(
            f"{role} must have one number for each of {rows:,} rows, got {values.shape}"
        )
    return values
