"""A class's weight is that of its rows, as in scikit-learn."""

import numpy as np
import pytest
from sklearn.utils.class_weight import compute_sample_weight

from mlmc_torch.sklearn import BayesianLogisticRegression

X = np.random.default_rng(0).normal(size=(80, 2))
Y = np.where(X[:, 0] + np.sin(np.arange(80)) > 1, "rare", "common")
QUICK = {"tol": 0.1, "n_draws": 10, "random_state": 0}


@pytest.mark.parametrize("class_weight", ["balanced", {"rare": 3}])
def test_class_weights_multiply_the_rows_own(class_weight):
    repeats = np.arange(80) % 3
    labels = np.repeat(Y, repeats)
    factors = dict(zip(labels, compute_sample_weight(class_weight, labels), strict=True))
    ours = BayesianLogisticRegression(class_weight=class_weight, **QUICK).fit(X, Y, repeats)
    by_row = BayesianLogisticRegression(**QUICK).fit(X, Y, repeats * [factors[y] for y in Y])
    assert abs(ours.intercept_ - by_row.intercept_) < 4 * by_row.intercept_error_
    assert (abs(ours.coef_ - by_row.coef_) < 4 * by_row.coef_error_).all()


@pytest.mark.parametrize(
    "bad", ["even", [1, 2], {"rare": -1}, {"rear": 2}, {"rare": 0, "common": 0}]
)
def test_a_bad_class_weight_is_named(bad):
    with pytest.raises(ValueError, match="class_weight"):
        BayesianLogisticRegression(class_weight=bad).fit(X, Y)
