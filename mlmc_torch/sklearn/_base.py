"""What the three estimators share: parameters, validation, fitting and summaries."""

from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.sparse import csr_array
from sklearn.base import BaseEstimator
from sklearn.utils import check_array, check_random_state, gen_batches
from sklearn.utils.validation import check_is_fitted, validate_data

from mlmc_torch.regression.estimation.fitting import fit_regression
from mlmc_torch.regression.estimation.settings import Settings, device_name, dtype_name
from mlmc_torch.regression.estimation.standard import standardise
from mlmc_torch.regression.families import family_named
from mlmc_torch.runtime.arguments import flag, integer, positive

# Predictions for every draw are made for this many (row, draw, output) triples at a time.
_BLOCK = 2**20
_MIN_DRAWS = 10


class BayesianRegression(BaseEstimator):
    """A regression with independent normal priors on its coefficients.

    Args:
        prior_scale: The sd of each coefficient's prior, whose mean is 0.
        fit_intercept: Whether the model has an intercept.
        standardize: If true, ``prior_scale`` is for the effect of one sd of a column, so that
            units do not matter, and the intercept has a wide prior of its own. If false, it is
            for every raw coefficient and the intercept. Results are in raw units either way.
        tol: The error allowed in each posterior mean, in posterior sds.
        n_draws: How many posterior draws to keep for predictions and intervals.
        max_seconds: Stop after about this long, with a ``ConvergenceWarning``.
        device: Where to fit, such as ``"cuda"``; the default is the CPU. Predictions use NumPy.
        dtype: ``"float32"`` is quicker, above all on a GPU. Results are in float64 either way,
            and the linear model always computes in it.
        random_state: An integer fixes the result.

    Attributes:
        coef_: The posterior means, shaped as in scikit-learn's own linear models.
        coef_std_: The posterior sds: what the data leave unknown.
        coef_error_: The root mean square error of ``coef_``, bias included: what the computation
            leaves unknown.
        coef_draws_: ``(n_draws, *coef_.shape)``.
        intercept_: Likewise, with ``intercept_std_``, ``intercept_error_`` and
            ``intercept_draws_``.
        converged_: Whether ``tol`` was met.
        result_: The multilevel run's `Result`, or None for a linear model that needed none.
    """

    # For estimators that were pickled before there was a choice.
    dtype: Any = "float64"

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
    ) -> None:
        self.prior_scale = prior_scale
        self.fit_intercept = fit_intercept
        self.standardize = standardize
        self.tol = tol
        self.n_draws = n_draws
        self.max_seconds = max_seconds
        self.device = device
        self.dtype = dtype
        self.random_state = random_state

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """Return a row for each parameter, under the features' names.

        The columns are the posterior ``mean`` and ``sd``, the ``lower`` and ``upper`` ends of the
        central credible interval, and the ``error`` of the mean.
        """
        check_is_fitted(self)
        unnamed = [f"x{index}" for index in range(self.n_features_in_)]
        features = list(getattr(self, "feature_names_in_", unnamed))
        return self._fitted.table(features, list(getattr(self, "classes_", ())), interval)

    @property
    def coef_draws_(self) -> np.ndarray:
        return self._shaped(self._fitted.coefficients.draws)[1]

    @property
    def intercept_draws_(self) -> np.ndarray:
        return self._shaped(self._fitted.coefficients.draws)[0]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _training_data(
        self, X: Any, y: Any, sample_weight: Any, *, y_numeric: bool
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        # A fit that fails must not leave the last one's coefficients under the new names.
        for name in list(vars(self)):
            if name == "_fitted" or (name.endswith("_") and not name.startswith("_")):
                delattr(self, name)
        X, y = validate_data(self, X, y, accept_sparse="csr", dtype=np.float64)
        if y_numeric:
            # validate_data lets text through, and turns None into NaN after it has looked for NaN.
            y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        return X, y, _weights(sample_weight, len(y))

    def _fit(self, family: str, X: Any, y: np.ndarray, weights: np.ndarray) -> None:
        limit = self.max_seconds
        settings = Settings(
            seed=_seed(self.random_state),
            prior_scale=positive("prior_scale", self.prior_scale),
            fit_intercept=flag("fit_intercept", self.fit_intercept),
            standardize=flag("standardize", self.standardize),
            baseline="mean" if self.standardize else None,
            tol=positive("tol", self.tol),
            draws=integer("n_draws", self.n_draws, minimum=_MIN_DRAWS),
            max_seconds=None if limit is None else positive("max_seconds", limit),
            device=device_name(self.device),
            dtype=dtype_name(self.dtype),
        )
        self._fitted = fit = fit_regression(
            standardise(family_named(family), X, y, settings, weights)
        )
        self.intercept_, self.coef_ = self._shaped(fit.coefficients.mean)
        self.intercept_std_, self.coef_std_ = self._shaped(fit.coefficients.sd)
        self.intercept_error_, self.coef_error_ = self._shaped(fit.coefficients.error)
        self.converged_, self.result_ = not fit.reasons, fit.result

    def _shaped(self, values: np.ndarray) -> tuple[Any, np.ndarray]:
        """Split ``(..., outputs, 1 + features)`` into the intercept and the coefficients."""
        return values[..., 0], values[..., 1:]

    def _rows(self, X: Any) -> Any:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse="csr", dtype=np.float64, reset=False)

    def _over_draws(self, X: Any, reduce: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Apply ``reduce`` to the linear predictors ``(rows, outputs, draws)``, block by block."""
        X = self._rows(X)
        draws = self._fitted.coefficients.draws.T
        if not isinstance(X, np.ndarray):
            used, places = np.unique(X.indices, return_inverse=True)
            X = csr_array((X.data, places, X.indptr), (X.shape[0], len(used)))
            draws = np.ascontiguousarray(draws[np.r_[0, used + 1]])
        stacked = draws.reshape(len(draws), -1)
        blocks = gen_batches(X.shape[0], max(_BLOCK // stacked.shape[1], 1))
        predictors = (X[block] @ stacked[1:] + stacked[0] for block in blocks)
        return np.concatenate([reduce(eta.reshape(-1, *draws.shape[1:])) for eta in predictors])


def _weights(given: Any, rows: int) -> np.ndarray:
    if given is None or np.isscalar(given):
        given = np.full(rows, 1.0 if given is None else given)
    weights = check_array(given, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have shape {(rows,)}, got {weights.shape}")
    if weights.min() < 0:
        raise ValueError(f"sample_weight must not be negative, got {weights.min():g}")
    if not weights.any():
        raise ValueError("every sample_weight is zero; at least one must be positive")
    return weights


def _seed(random_state: Any) -> int:
    if isinstance(random_state, Integral):
        return integer("random_state", random_state, minimum=0)
    return int(check_random_state(random_state).randint(2**31 - 1))
