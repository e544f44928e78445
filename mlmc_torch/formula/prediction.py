"""Predictions from a fit's draws, a block of rows at a time."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mlmc_torch.formula.fitted import Fitted
from mlmc_torch.formula.laws import Law
from mlmc_torch.formula.messages import InputError
from mlmc_torch.formula.model import Predictors
from mlmc_torch.formula.table import Table

# The most (row, class, draw) triples in a block.
_BLOCK = 2**20
# The interval of a new observation rests on at least this many simulated ones.
_SIMULATED = 8000
_OWN = ("noise_scale", "df", "shape", "cutpoints")


def laws(
    fitted: Fitted,
    predictors: Predictors,
    trials: np.ndarray | None = None,
    draws: np.ndarray | None = None,
    seed: int | None = None,
) -> Iterator[tuple[slice, Law]]:
    """Yield blocks of rows with their laws, under the draws of these numbers or all.

    With a ``seed``, each unseen group gets its own random effects. Without, all get the same evenly
    spread ones, which is enough for a summary of each row alone.
    """
    draws = np.arange(fitted.draws) if draws is None else draws
    response, (X, offset, groups) = fitted.model.response, predictors
    coefficients = fitted.blocks["coefficients"].draws[draws].T
    stacked = coefficients.reshape(len(coefficients), -1)
    own = {name: fitted.blocks[name].draws[draws].T for name in _OWN if name in fitted.blocks}
    effects = {
        key: _Effects.of(fitted, key, codes, draws, seed) for key, (codes, _) in groups.items()
    }
    step = max(_BLOCK // (len(draws) * max(len(response.classes), 1)), 1)
    for rows in (slice(start, start + step) for start in range(0, len(X), step)):
        eta = (X[rows] @ stacked[1:] + stacked[0]).reshape(-1, *coefficients.shape[1:])
        if offset is not None:
            eta += offset[rows, None, None]
        for key, (codes, columns) in groups.items():
            for column, values in zip(columns[rows].T, effects[key].at(codes[rows]), strict=True):
                eta += column[:, None, None] * values
        yield rows, Law(response.family, eta, own, None if trials is None else trials[rows, None])


def predict(
    fitted: Fitted, table: Table, interval: float, observation: bool, groups: bool
) -> pd.DataFrame:
    """Return the columns of `Fit.predict`. A row with a missing value gets missing ones."""
    response, tails = fitted.model.response, ((1 - interval) / 2, (1 + interval) / 2)
    if observation and response.family == "categorical":
        raise InputError("the classes of a categorical model have no order, and so no interval.")
    complete, predictors, trials = _coded(fitted, table, groups, observation)
    has_classes = response.family in ("ordinal", "categorical")
    labels = ["", *(f"[{label}]" for label in response.classes if has_classes)]
    found = np.empty((int(complete.sum()), len(labels), 3))
    repeats = -(-_SIMULATED // fitted.draws) if observation else 1
    scores = _scores(response.classes)
    for rows, law in laws(fitted, predictors, trials, np.tile(np.arange(fitted.draws), repeats)):
        mean = law.mean()
        if has_classes:
            found[rows, 1:] = _summary(mean, tails)
            likeliest = mean[np.arange(len(mean)), found[rows, 1:, 0].argmax(1)]
            mean = scores @ mean if response.family == "ordinal" else likeliest
        found[rows, 0] = _summary(mean, tails)
        if observation:
            found[rows, 0, 1:] = _observed_ends(law, scores, tails, fitted.seed)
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
    law: Law, scores: np.ndarray, tails: tuple[float, float], seed: int
) -> np.ndarray:
    values = law.simulate(np.random.default_rng(seed), shared=True)
    ends = np.quantile(values, tails, axis=-1, method="inverted_cdf").T
    if law.trials is not None:
        return ends / np.where(law.trials > 0, law.trials, np.nan)
    return scores[ends.astype(int)] if law.family == "ordinal" else ends


def _scores(classes: tuple[str, ...]) -> np.ndarray:
    """What ordered classes count as: their labels if those are rising numbers, or 0, 1, 2, ..."""
    numbers = np.asarray(pd.to_numeric(np.array(classes, object), errors="coerce"), float)
    is_rising = np.isfinite(numbers).all() and (np.diff(numbers) > 0).all()
    return numbers if is_rising else np.arange(len(classes), dtype=float)


@dataclass(frozen=True)
class _Effects:
    """The draws of one group term.

    Attributes:
        seen: The codes of the fitted groups that are needed, in order.
        values: Their effects, ``(width, seen, outputs, draws)``.
        root: ``(draws, outputs, width, width)``, which gives standard normals the effects' law.
        entropy: The seed of unseen groups, and their term's number.
    """

    seen: np.ndarray
    values: np.ndarray
    root: np.ndarray
    entropy: tuple[int, int]
    is_shared: bool

    @classmethod
    def of(
        cls, fitted: Fitted, key: str, codes: np.ndarray, draws: np.ndarray, seed: int | None
    ) -> "_Effects":
        effects, sd = fitted.blocks[f"effects_{key}"].draws, fitted.blocks[f"sd_{key}"].draws[draws]
        seen = np.unique(codes[codes < effects.shape[2]])
        values = np.ascontiguousarray(effects[:, :, seen].T[..., draws])
        correlation = np.tile(np.eye(sd.shape[-1]), (*sd.shape[:2], 1, 1))
        if pairs := fitted.blocks.get(f"correlation_{key}"):
            row, column = np.tril_indices(sd.shape[-1], -1)
            correlation[..., row, column] = correlation[..., column, row] = pairs.draws[draws]
        # Rounding can leave a correlation matrix just short of positive definite.
        sizes, axes = np.linalg.eigh(correlation)
        root = sd[..., None] * (axes * np.sqrt(sizes.clip(0))[..., None, :] @ axes.swapaxes(-1, -2))
        entropy = fitted.seed if seed is None else seed, list(fitted.model.groups).index(key)
        return cls(seen, values, root, entropy, seed is None)

    def at(self, codes: np.ndarray) -> np.ndarray:
        """``(width, rows, outputs, draws)``."""
        is_seen = np.isin(codes, self.seen)
        if is_seen.all():
            return self.values[:, self.seen.searchsorted(codes)]
        found = np.empty((len(self.values), len(codes), *self.values.shape[2:]))
        found[:, is_seen] = self.values[:, self.seen.searchsorted(codes[is_seen])]
        unseen, places = np.unique(codes[~is_seen] * (not self.is_shared), return_inverse=True)
        found[:, ~is_seen] = np.stack([self._fresh(int(code)) for code in unseen], 1)[:, places]
        return found

    def _fresh(self, code: int) -> np.ndarray:
        """``(width, outputs, draws)`` from the population."""
        random, shape = np.random.default_rng([*self.entropy, code + 1]), self.root.shape[:-1]
        if not self.is_shared:
            return np.einsum("dokj,doj->kod", self.root, random.standard_normal(shape))
        quantiles = ndtri((np.arange(shape[0]) + 0.5) / shape[0])
        z = random.permuted(np.broadcast_to(quantiles[:, None, None], shape), axis=0)
        effects = np.einsum("dokj,doj->kod", self.root, z)
        return effects - effects.mean(-1, keepdims=True)
