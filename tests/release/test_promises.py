"""Programs written against a release keep working, and what they stored keeps opening."""

import functools
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released
import torch

import mlmc_torch as mt

RELEASES = [path.parent for path in sorted(Path(__file__).parent.glob("*/interface.json"))]
pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


@functools.cache
def fresh_summary(name):
    return summary_of(released.posteriors()[name])


def summary_of(posterior):
    return mt.estimate(mt.PosteriorExpectation(posterior), sd_tol=0.1, seed=0).summary()


def load(release, name):
    return pickle.loads((release / f"{name}.pickle").read_bytes())


def accepts_every_call(old, new):
    """Whether each argument keeps its place, kind and default, and new ones can be left out."""
    positional = [[a for a in side if a[1].startswith("POSITIONAL")] for side in (old, new)]
    added = [argument for argument in new if argument not in old]
    return (
        positional[1][: len(positional[0])] == positional[0]
        and all(argument in new for argument in old)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


def test_every_name_keeps_its_arguments(release):
    old = json.loads((release / "interface.json").read_text(encoding="utf-8"))
    new = released.interface()
    assert old["names"].keys() - new.keys() == set()
    called = {name: found for name, found in old["names"].items() if found is not None}
    assert [name for name in called if not accepts_every_call(called[name], new[name])] == []
    assert set(old["options"]) - set(released.command_options()) == set()


@pytest.mark.skipif(pd.__version__ < "3", reason="pandas and NumPy cannot read newer pickles")
@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_pickled_estimators_predict_as_they_did_and_fit_again(release):
    for estimator, predictions, summary in load(release, "estimators").values():
        np.testing.assert_allclose(1.0 * estimator.predict(released.X), 1.0 * predictions)
        pd.testing.assert_frame_equal(estimator.summary(), pd.DataFrame(summary))
        assert "Bayesian" in repr(estimator)
        assert estimator.result_ is None or "converged" in repr(estimator.result_)
        assert estimator.fit(released.X, released.SIGNAL > 0).converged_


def test_pickled_posteriors_keep_their_density_and_can_be_estimated(release):
    for name, (posterior, density) in load(release, "posteriors").items():
        assert float(posterior(posterior.init)) == pytest.approx(density, rel=1e-5)
        stored, fresh = summary_of(posterior), fresh_summary(name)
        assert ((stored - fresh)["value"].abs() < 4 * (stored + fresh)["error"]).all()


def test_pickled_problems_give_the_same_expectations(release):
    for problem, value, error in load(release, "problems").values():
        result = mt.estimate(problem, sd_tol=0.05, seed=0)
        assert ((result.value - value).abs() < 4 * torch.hypot(result.error, error)).all()


@pytest.mark.parametrize(
    "path",
    [
        "sde.integrators.adaptive.AdaptivePaths",
        "sde.integrators.stormer_verlet.StormerVerletOU",
        "sde.integrators.symplectic_euler.SymplecticEulerOU",
        "problems.langevin.double_well",
        "problems.polymer.fene",
    ],
)
def test_a_pickle_finds_what_has_moved(release, path):
    module, _, name = path.rpartition(".")
    assert pickle.loads(f"cmlmc_torch.{module}\n{name}\n.".encode()).__name__ == name


def test_an_optimizer_goes_on_from_its_stored_state(release):
    stored, module = torch.load(release / "optimizer.pt"), released.layer()
    optimizer = released.optimizer_of(module, seed=0)
    module.load_state_dict(stored["module"])
    optimizer.load_state_dict(stored["optimizer"])
    released.train(module, optimizer)
    torch.testing.assert_close(module.state_dict(), stored["later"])
