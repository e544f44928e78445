"""Predictions from a fit's draws, a block of rows at a time."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from mlmc_torch.formula.design.model import Predictors
from mlmc_torch.formula.messages import InputError
from mlmc_torch.formula.report.fitted import Fitted
from mlmc_torch.formula.table import Table
from mlmc_torch.regression.predictive import Predictive
from mlmc_torch.regression.terms.base import Drawn

# The most (row, class, draw) triples in a block.
_BLOCK = 2**20
# The interval of a new observation rests on at least this many simulated ones.
_SIMULATED = 8000


def laws(
    fitted: Fitted,
    predictors: Predictors,
    trials: np.ndarray | None = None,
    draws: np.ndarray | None = None,
    seed: int | None = None,
) -> Iterator[tuple[slice, Predictive]]:
    """Yield blocks of rows with their laws, under the draws of these numbers or all.

    With a ``seed``, each unseen group gets its own random effects. Without, all get the same evenly
    spread ones, which is enough for a summary of each row alone.
    """
    draws = np.arange(fitted.draws) if draws is None else draws
    model, (X, offset, terms) = fitted.model, predictors
    response, values = model.response, {name: block.draws for name, block in fitted.blocks.items()}
    drawn = Drawn(values, draws, (fitted.seed if seed is None else seed,), seed is not None)
    parts = [
        term.at_new_rows(drawn._replace(seed=(*drawn.seed, number)), *arrays)
        for number, (term, arrays) in enumerate(terms.items())
    ]
    fixed = model.coefficients.at_new_rows(drawn, X)
    own = [values[parameter.name][draws].T for parameter in response.family.parameters]
    step = max(_BLOCK // (len(draws) * max(len(response.classes), 1)), 1)
    for rows in (slice(start, start + step) for start in range(0, len(X), step)):
        eta = fixed(rows)
        if offset is not None:
            eta += offset[rows, None, None]
        for part in parts:
            eta += part(rows)
        yield rows, Predictive(response.family, eta, own, None if trials is None else trials[rows])


def predict(
    fitted: Fitted, table: Table, interval: float, observation: bool, groups: bool
) -> pd.DataFrame:
    """Return the columns of `Fit.predict`. A row with a missing value gets missing ones."""
    response, tails = fitted.model.response, ((1 - interval) / 2, (1 + interval) / 2)
    is_ordered = response.family.support.is_ordered
    if observation and not is_ordered:
        raise InputError("the classes of a categorical model have no order, and so no interval.")
    complete, predictors, trials = _coded(fitted, table, groups, observation)
    has_classes = response.has_chances
    labels = ["", *(f"[{label}]" for label in response.classes if has_classes)]
    found = np.empty((int(complete.sum()), len(labels), 3))
    repeats = -(-_SIMULATED // fitted.draws) if observation else 1
    scores = _scores(response.classes)
    for rows, law in laws(fitted, predictors, trials, np.tile(np.arange(fitted.draws), repeats)):
        mean = law.mean()
        if has_classes:
            found[rows, 1:] = _summary(mean, tails)
            likeliest = mean[np.arange(len(mean)), found[rows, 1:, 0].argmax(1)]
            mean = scores @ mean if is_ordered else likeliest
        found[rows, 0] = _summary(mean, tails)
        if observation:
            found[rows, 0, 1:] = _observed_ends(
                law, scores if has_classes else None, tails, fitted.seed
            )
    names = [f"{column}{label}" for label in labels for column in ("mean", "lower", "upper")]
    frame = pd.DataFrame(found.reshape(len(found), len(names)), np.flatnonzero(complete), names)
    if has_classes:
        frame.insert(3, "class", np.array(response.classes, object)[found[:, 1:, 0].argmax(1)])
    return frame.reindex(range(len(table))).set_axis(table.index)


def simulate(
    fitted: Fitted, table: Table, draws: np.ndarray, seed: int, groups: bool
) -> np.ndarray:
    """Return ``(draws, rows)`` new observations, which are NaN in a row with a missing value."""
    complete, predictors, trials = _coded(fitted, table, groups, True)
    found, places = np.full((len(draws), len(table)), np.nan), np.flatnonzero(complete)
    random = np.random.default_rng(seed)
    for rows, law in laws(fitted, predictors, trials, draws, seed):
        found[:, places[rows]] = law.simulate(random).T
    return found


def spread_draws(fitted: Fitted, count: int) -> np.ndarray:
    """The numbers of so many draws, which repeat only if there are too few."""
    return np.arange(count) % fitted.draws


def _coded(
    fitted: Fitted, table: Table, groups: bool, with_trials: bool
) -> tuple[np.ndarray, Predictors, np.ndarray | None]:
    model, complete = fitted.model, table.complete()
    rows = table.at(complete)
    if not len(rows):
        return complete, Predictors(np.empty((0, len(model.fixed.columns))), None, {}), None
    trials = model.response.trial_counts(model.evaluator(rows)) if with_trials else None
    return complete, model.predictors(rows, groups), trials


def _summary(values: np.ndarray, tails: tuple[float, float]) -> np.ndarray:
    """``(..., draws)`` -> ``(..., 3)``."""
    return np.stack([values.mean(-1), *np.quantile(values, tails, axis=-1)], axis=-1)


def _observed_ends(
    law: Predictive, scores: np.ndarray | None, tails: tuple[float, float], seed: int
) -> np.ndarray:
    values = law.simulate(np.random.default_rng(seed), shared=True)
    ends = np.quantile(values, tails, axis=-1, method="inverted_cdf").T
    if law.trials is not None:
        return ends / np.where(law.trials > 0, law.trials, np.nan)[:, None]
    return ends if scores is None else scores[ends.astype(int)]


def _scores(classes: tuple[str, ...]) -> np.ndarray:
    """What ordered classes count as: their labels if those are rising numbers, or 0, 1, 2, ..."""
    numbers = np.asarray(pd.to_numeric(np.array(classes, object), errors="coerce"), float)
    is_rising = np.isfinite(numbers).all() and (np.diff(numbers) > 0).all()
    return numbers if is_rising else np.arange(len(classes), dtype=float)
