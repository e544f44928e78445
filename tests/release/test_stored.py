"""What a release pickled or saved reads as it did, and its checkpoints and answers still hold."""

import functools
import gzip
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import released_models as models
import torch

import mlmc_torch as mt

# Of 2,000 comparisons, some one misses by this many errors once in a hundred runs.
ERRORS = 4.6
pickles = pytest.mark.skipif(pd.__version__ < "3", reason="pandas cannot read newer pickles")


@functools.cache
def pinned(folder):
    return json.loads(gzip.decompress(folder.with_suffix(".json.gz").read_bytes()))


def cases(part, quick=None, where=lambda name: True):
    """Give a test each case's ``name``, its ``path`` less the suffix, and what was ``expected``.

    If the ``quick`` cases are listed, the others are slow.
    """
    found = [
        pytest.param(
            name,
            folder / name,
            expected,
            id=f"{folder.parent.name}-{name}",
            marks=[] if quick is None or name in quick.split() else [pytest.mark.slow],
        )
        for folder in sorted(Path(__file__).parent.glob(f"*/{part}/"))
        for name, expected in pinned(folder).items()
        if where(name)
    ]
    return pytest.mark.parametrize(("name", "path", "expected"), found)


def unpickled(path, suffix=""):
    return pickle.loads(gzip.decompress(Path(f"{path}{suffix}.pickle.gz").read_bytes()))


def unpacked(path, folder):
    (folder / "run").write_bytes(gzip.decompress(Path(f"{path}.safetensors.gz").read_bytes()))
    return folder / "run"


def assert_same(found, expected, where="it"):
    """Numbers may round differently, and dicts may have gained entries."""
    if isinstance(expected, dict):
        assert expected.keys() <= found.keys(), where
        for key, part in expected.items():
            assert_same(found[key], part, f"{where}[{key!r}]")
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for index, part in enumerate(expected):
            assert_same(found[index], part, f"{where}[{index}]")
    elif isinstance(expected, float):
        assert found == pytest.approx(expected, rel=1e-5, abs=1e-6, nan_ok=True), where
    else:
        assert found == expected, where


def assert_agrees(found, expected, column="value"):
    """Two summaries have the same rows, and means within their errors of each other."""
    assert models.plain(found)["index"] == expected["index"]
    allowed = ERRORS * np.hypot(found["error"], expected["error"]) + 1e-9
    np.testing.assert_array_less(abs(found[column] - expected[column]), allowed)


@cases("posteriors")
def test_a_posterior_is_the_same_when_built_unpickled_or_given_its_state(name, path, expected):
    other = models.posterior(name, scale=0.5)
    other.load_state_dict(unpickled(path, ".state"))
    # A stream's rows are not part of its state.
    loaded = [] if name == "streamed" else [other]
    for posterior in (models.posterior(name), unpickled(path), *loaded):
        assert_same(models.read_posterior(posterior, name), expected["read"])


@pytest.mark.filterwarnings("ignore::mlmc_torch.ConvergenceWarning")
@cases(
    "posteriors",
    "linear known-noise-sparse multinomial groups-crossed-sparse last-layer pyro",
    lambda name: name != "network",
)
def test_a_pickled_posterior_gives_the_released_answer(name, path, expected):
    result = mt.estimate(mt.PosteriorExpectation(unpickled(path)), sd_tol=0.05, seed=0)
    assert result.converged or not expected["converged"]
    assert_agrees(result.summary(), expected["answer"])


@pytest.mark.slow
@cases("posteriors", where=lambda name: name.startswith("groups"))
def test_a_hierarchical_regression_gives_the_released_answer(name, path, expected):
    result = mt.estimate(mt.PosteriorExpectation(models.posterior(name)), sd_tol=0.05, seed=0)
    assert result.converged
    assert_agrees(result.summary(), expected["answer"])


@cases("fits")
def test_a_saved_fit_reads_as_it_did(name, path, expected):
    assert_same(models.read_fit(fit := mt.Fit.load(f"{path}.safetensors")), expected)
    assert fit.family in repr(fit)
    unseen = models.table()[:8].assign(site="new")
    assert np.isfinite(fit.predict(unseen)["mean"]).all()
    assert np.isfinite(fit.predictive_draws(unseen)).all()


@pickles
@cases("fits", where=models.PICKLED_FITS.__contains__)
def test_a_pickled_fit_reads_as_it_did_and_can_be_saved(name, path, expected, tmp_path):
    assert_same(models.read_fit(fit := unpickled(path)), expected)
    fit.save(tmp_path / "fit")
    assert repr(mt.Fit.load(tmp_path / "fit")) == repr(fit)


@cases(
    "fits",
    " ".join([*models.FAMILIES, "categorical", "gaussian-priors"]),
    models.FORMULAS.__contains__,
)
def test_a_formula_gives_the_released_answer(name, path, expected):
    fit = models.fit(name)
    assert (fit.converged, fit.priors) == (expected["converged"], expected["priors"])
    assert_agrees(fit.summary(), expected["summary"], "mean")
    if "groups" in expected:
        assert_agrees(fit.group_effects(), expected["groups"], "mean")


@pickles
@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
@cases("estimators")
def test_a_pickled_estimator_reads_as_it_did(name, path, expected):
    assert_same(models.read_estimator(unpickled(path), name), expected)


@cases("estimators", "logistic linear multinomial poisson-sparse")
def test_an_estimator_gives_the_released_answer(name, path, expected):
    estimator = models.estimator(name)
    assert estimator.converged_
    assert_agrees(estimator.summary(), expected["summary"], "mean")


@cases("problems")
def test_a_pickled_problem_gives_the_released_answer(name, path, expected):
    assert_agrees(mt.estimate(unpickled(path), sd_tol=0.05, seed=0).summary(), expected)


@pytest.mark.parametrize("is_pickled", [False, pytest.param(True, marks=pickles)])
@cases("outputs")
def test_results_and_draws_read_as_they_did(name, path, expected, is_pickled):
    kinds = {"result": (mt.Result, models.read_result), "draws": (mt.Draws, models.read_draws)}
    kind, read = kinds[name.split("-")[0]]
    output = unpickled(path) if is_pickled else kind.load(f"{path}.safetensors")
    assert_same(read(output), expected)
    assert kind.__name__ in repr(output)


@cases("optimizers")
def test_training_goes_on_from_its_states(name, path, expected):
    parts = models.training(name, seed=0)
    for key, state in unpickled(path).items():
        parts[key].load_state_dict(state)
    models.train(parts)
    assert_same(models.read_training(parts), expected)


def require_same_rounding(name, path):
    """The coordinates of group effects come out the same only under the same rounding."""
    theirs = (path.parents[1] / "rounding.txt").read_text(encoding="utf-8")
    if name.startswith("groups") and theirs != models.rounding():
        pytest.skip("this processor does not round as the one that wrote the file did")


@pytest.mark.filterwarnings("error:the checkpoint")
@cases("estimates")
def test_an_interrupted_estimate_goes_on_from_its_samples(name, path, expected, tmp_path):
    file = unpacked(path, tmp_path)
    held, problem = mt.Result.load(file), models.expectation(name)
    assert_same(models.plain(held.summary()["value"]), expected["held"]["value"])
    require_same_rounding(name, path)
    # A run that began afresh would need fewer samples, and would tune itself in its own way.
    loose = mt.estimate(problem, sd_tol=0.5, checkpoint=file)
    assert (loose.levels["samples"][held.levels.index] >= held.levels["samples"]).all()
    assert loose.cost >= held.cost
    assert_same(loose.settings["step_size"], expected["settings"]["step_size"])
    result = mt.estimate(problem, sd_tol=models.tolerance(name), checkpoint=file)
    assert result.converged
    assert result.settings["sampler"] == expected["settings"]["sampler"]
    assert_agrees(result.summary(), expected["summary"])


@pytest.mark.filterwarnings("error:the checkpoint", "ignore::mlmc_torch.ConvergenceWarning")
@cases("draws")
def test_interrupted_chains_go_on_from_their_draws(name, path, expected, tmp_path):
    file = unpacked(path, tmp_path)
    held = mt.Draws.load(file)
    assert_same(models.read_draws(held)["means"], expected["held"]["means"])
    require_same_rounding(name, path)
    draws = models.sample(name, checkpoint=file)
    assert draws.settings["sampler"] == expected["settings"]["sampler"]
    means = models.read_draws(draws)["means"]
    for key, values in models.named(draws.values).items():
        before = models.named(held.values)[key]
        assert before.shape[1] < values.shape[1]
        torch.testing.assert_close(values[:, : before.shape[1]], before)
        # The runs share the held draws. The new ones are counted as one in four independent.
        share = 1 - before.shape[1] / values.shape[1]
        error = values.std((0, 1)) * (2 * 4 * share / values.shape[:2].numel()) ** 0.5
        miss = np.subtract(means[key], expected["means"][key])
        np.testing.assert_array_less(abs(miss), ERRORS * error.numpy())
