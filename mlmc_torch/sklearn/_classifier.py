"""Bayesian logistic regression, binary and multinomial."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from scipy.special import expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.class_weight import compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from mlmc_torch.runtime.arguments import probability
from mlmc_torch.sklearn._base import BayesianRegression


class BayesianLogisticRegression(ClassifierMixin, BayesianRegression):
    """Logistic regression on any labels, with probabilities averaged over the posterior.

    ``coef_`` is ``(1, features)`` for two classes, and ``(classes, features)`` for more. The data
    then fix only differences between classes. With ``standardize=True`` each coefficient is
    measured from its mean over the classes; otherwise its sd includes the prior's common shift.

    The other parameters and attributes are those of the base class, `BayesianRegression`.

    Args:
        class_weight: A dict from labels to multipliers of their rows' weights, or ``"balanced"`` to
            give every class an equal part of the total weight.
    """

    # For estimators that were pickled before there was a choice.
    class_weight: Mapping[Any, float] | str | None = None

    def __init__(
        self,
        prior_scale: float = 1.0,
        *,
        fit_intercept: bool = True,
        standardize: bool = True,
        tol: float = 0.01,
        n_draws: int = 1000,
        max_seconds: float | None = None,
        device: torch.device | str | None = None,
        dtype: Any = "float64",
        random_state: int | np.random.RandomState | None = None,
        class_weight: Mapping[Any, float] | str | None = None,
    ) -> None:
        super().__init__(
            prior_scale,
            fit_intercept=fit_intercept,
            standardize=standardize,
            tol=tol,
            n_draws=n_draws,
            max_seconds=max_seconds,
            device=device,
            dtype=dtype,
            random_state=random_state,
        )
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "BayesianLogisticRegression":
        """Fit to ``X (rows, features)`` and labels. A row of weight 2 counts as that row twice."""
        X, y, weights = self._training_data(X, y, sample_weight, y_numeric=False)
        check_classification_targets(y)
        weights = weights * _class_factors(self.class_weight, y, weights)
        if not weights.any():
            raise ValueError("class_weight leaves every row with the weight zero")
        classes = np.unique(y[weights > 0])
        if len(classes) < 2:
            raise ValueError(
                f"y must have at least two classes of positive weight, got one class: {classes[0]}"
            )
        family = "logistic" if len(classes) == 2 else "multinomial"
        self._fit(family, X, np.searchsorted(classes, y), weights)
        self.classes_ = classes
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable label of each row."""
        best = self.predict_proba(X).argmax(1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the posterior predictive probabilities, ``(rows, classes)``."""
        return self._over_draws(X, lambda eta: _probabilities(eta).mean(-1))

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Return the logarithm of `predict_proba`."""
        return np.log(np.maximum(self.predict_proba(X), np.finfo(float).tiny))

    def decision_function(self, X: Any) -> np.ndarray:
        """Return the log odds of `predict_proba`, ``(rows,)``; for more classes, its logarithm."""
        scores = self.predict_log_proba(X)
        return scores[:, 1] - scores[:, 0] if scores.shape[1] == 2 else scores

    def predict_proba_interval(
        self, X: Any, interval: float = 0.95
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of each probability's credible interval, both ``(rows, classes)``."""
        tail = (1 - probability("interval", interval)) / 2

        def ends(eta: np.ndarray) -> np.ndarray:
            return np.stack(np.quantile(_probabilities(eta), [tail, 1 - tail], axis=-1), axis=-1)

        found = self._over_draws(X, ends)
        return found[..., 0], found[..., 1]


def _class_factors(class_weight: Any, y: np.ndarray, weights: np.ndarray) -> np.ndarray | float:
    """Return each row's factor."""
    if class_weight is None:
        return 1.0
    labels, codes = np.unique(y, return_inverse=True)
    if isinstance(class_weight, Mapping):
        # scikit-learn's rule: a label may be absent from a fold, if the others all have a factor.
        factors = compute_class_weight(dict(class_weight), classes=labels, y=y)
        if not (np.isfinite(factors) & (factors >= 0)).all():
            raise ValueError(f"class_weight must be finite and not negative, got {class_weight!r}")
        return factors[codes]
    if not (isinstance(class_weight, str) and class_weight == "balanced"):
        raise ValueError(f"class_weight must be None, 'balanced' or a dict, got {class_weight!r}")
    totals = np.bincount(codes, weights)
    return (totals[totals > 0].mean() / np.where(totals > 0, totals, np.inf))[codes]


def _probabilities(eta: np.ndarray) -> np.ndarray:
    """(rows, outputs, draws) -> (rows, classes, draws)."""
    return softmax(eta, axis=1) if eta.shape[1] > 1 else expit(np.concatenate([-eta, eta], axis=1))
