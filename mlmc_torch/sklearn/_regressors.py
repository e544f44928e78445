"""Bayesian linear and Poisson regression."""

from typing import Any

import numpy as np
from sklearn.base import RegressorMixin

from mlmc_torch.regression.estimation.mixtures import normal_quantile, poisson_quantile
from mlmc_torch.runtime.arguments import probability
from mlmc_torch.sklearn._base import BayesianRegression


class _Regressor(RegressorMixin, BayesianRegression):
    """A model of one number, whose predictive law is a mixture over the draws."""

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the posterior predictive mean of y, ``(rows,)``.

        With ``return_std``, also return the sd of a new observation, its noise included.
        """
        mean = self._mean(X)
        if not return_std:
            return mean
        return mean, np.sqrt(self._over_draws(X, lambda eta: self._variance(eta[:, 0])))

    def predict_interval(self, X: Any, interval: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """Return the ends of the central interval for a new observation, both ``(rows,)``."""
        tail = (1 - probability("interval", interval)) / 2

        def ends(eta: np.ndarray) -> np.ndarray:
            return np.column_stack([self._quantile(eta[:, 0], q) for q in (tail, 1 - tail)])

        lower, upper = self._over_draws(X, ends).T
        return lower, upper

    def _shaped(self, values: np.ndarray) -> tuple[Any, np.ndarray]:
        return values[..., 0, 0][()], values[..., 0, 1:]

    def _mean(self, X: Any) -> np.ndarray:
        raise NotImplementedError

    def _variance(self, eta: np.ndarray) -> np.ndarray:
        """(rows, draws) -> (rows,)."""
        raise NotImplementedError

    def _quantile(self, eta: np.ndarray, level: float) -> np.ndarray:
        """(rows, draws) -> (rows,)."""
        raise NotImplementedError


class BayesianLinearRegression(_Regressor):
    """Linear regression with normal noise of unknown scale.

    With ``standardize=True``, ``prior_scale`` is in sds of y. The noise scale has a
    half-Student-t prior with 3 degrees of freedom, scaled by the sd of y. Means and sds come from
    quadrature over that one parameter, so they do not depend on ``random_state``.

    The parameters and the other attributes are those of the base class, `BayesianRegression`.

    Attributes:
        sigma_: The posterior mean of the noise's sd, whose draws are ``sigma_draws_``.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "BayesianLinearRegression":
        """Fit to ``X (rows, features)`` and ``y``. A row of weight 2 counts as that row twice."""
        self._fit("linear", *self._training_data(X, y, sample_weight, y_numeric=True))
        assert self._fitted.noise is not None
        self.sigma_ = float(self._fitted.noise.mean[0])
        self.sigma_draws_ = self._fitted.noise.draws[:, 0]
        return self

    def _mean(self, X: Any) -> np.ndarray:
        return self._rows(X) @ self.coef_ + self.intercept_

    def _variance(self, eta: np.ndarray) -> np.ndarray:
        return eta.var(1) + np.square(self.sigma_draws_).mean()

    def _quantile(self, eta: np.ndarray, level: float) -> np.ndarray:
        return normal_quantile(eta, self.sigma_draws_, level)


class BayesianPoissonRegression(_Regressor):
    """Poisson regression with a log link, for counts or other targets that are not negative.

    For unequal exposures, fit the rate ``counts / exposure`` with ``sample_weight=exposure``.

    The parameters and attributes are those of the base class, `BayesianRegression`.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "BayesianPoissonRegression":
        """Fit to ``X (rows, features)`` and ``y``. A row of weight 2 counts as that row twice."""
        X, y, weights = self._training_data(X, y, sample_weight, y_numeric=True)
        if y.min() < 0:
            raise ValueError(
                f"y must not be negative, got {y.min():g} in row {y.argmin()}; "
                "BayesianLinearRegression takes any numbers"
            )
        self._fit("poisson", X, y, weights)
        return self

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags

    def _mean(self, X: Any) -> np.ndarray:
        return self._over_draws(X, lambda eta: np.exp(eta[:, 0]).mean(1))

    def _variance(self, eta: np.ndarray) -> np.ndarray:
        rates = np.exp(eta)
        return rates.mean(1) + rates.var(1)

    def _quantile(self, eta: np.ndarray, level: float) -> np.ndarray:
        return poisson_quantile(eta, level)
