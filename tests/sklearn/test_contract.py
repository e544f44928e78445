"""Parts of scikit-learn's contract that its common checks leave out."""

import numpy as np
import pytest
import sklearn
from sklearn.exceptions import NotFittedError
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency

from mlmc_torch.sklearn import BayesianLinearRegression as Linear
from mlmc_torch.sklearn import BayesianLogisticRegression as Logistic
from mlmc_torch.sklearn import BayesianPoissonRegression as Poisson

QUICK = {"tol": 0.2, "n_draws": 20, "random_state": 0}
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(60, 2))
COUNTS = RANDOM.poisson(np.exp(X[:, 0] / 2))


def test_column_names_are_checked():
    check_dataframe_column_names_consistency("BayesianLinearRegression", Linear(**QUICK))


def test_weights_are_routed_through_a_pipeline():
    weights = np.arange(len(X)) % 3
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(Linear(**QUICK).set_fit_request(sample_weight=True))
        pipeline.fit(X, COUNTS, sample_weight=weights)
    repeated = Linear(**QUICK).fit(X.repeat(weights, 0), COUNTS.repeat(weights))
    np.testing.assert_allclose(pipeline[-1].coef_, repeated.coef_)


@pytest.mark.parametrize("kind", [Linear, Logistic])
def test_a_failed_fit_leaves_nothing_of_the_last_one(kind):
    model = kind(**QUICK).fit(X, COUNTS > 0)
    with pytest.raises(ValueError, match="negative"):
        model.fit(X[:, :1], COUNTS > 0, sample_weight=-1)
    assert [name for name in vars(model) if name.endswith("_")] == ["n_features_in_"]
    with pytest.raises(NotFittedError):
        model.predict(X[:, :1])


@pytest.mark.parametrize("kind", [Linear, Poisson])
@pytest.mark.parametrize("gap", [None, "nan"])
def test_a_missing_target_is_refused_however_it_is_held(kind, gap):
    with pytest.raises(ValueError, match="y contains NaN"):
        kind(**QUICK).fit(X, [gap, *COUNTS[1:].tolist()])


def test_counts_may_come_as_text():
    fits = [Poisson(**QUICK).fit(X, y).coef_ for y in (COUNTS, COUNTS.astype(str))]
    np.testing.assert_array_equal(*fits)
