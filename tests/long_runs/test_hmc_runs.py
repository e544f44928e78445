"""HMC with checkpoints, time limits and threads."""

import threading

import numpy as np
import pytest
import torch

import mlmc_torch as mt
from calibration import reference_models
from calibration.catalogue import built
from mlmc_torch.bayes.samplers.hmc import tuned
from mlmc_torch.bayes.samplers.hmc.kernel import Kernel
from mlmc_torch.bayes.samplers.hmc.run.problem import HMCProblem

OPTIONS = {"sd_tol": 0.05, "seed": 0}


def horseshoe():
    X = np.random.default_rng(0).normal(size=(60, 4))
    return reference_models.horseshoe(X, 3 * X[:, 0] + np.sin(np.arange(60) ** 2), expected=1)


def interrupt(monkeypatch, owner, name, call):
    original, calls = getattr(owner, name), []

    def counted(*args, **options):
        calls.append(name)
        if len(calls) == call:
            raise KeyboardInterrupt
        return original(*args, **options)

    monkeypatch.setattr(owner, name, counted)


@pytest.mark.parametrize(
    "build",
    [reference_models.eight_schools_centred, pytest.param(horseshoe, marks=pytest.mark.slow)],
)
def test_a_run_resumes_in_its_own_coordinates_with_no_second_warm_up(
    build, tmp_path, monkeypatch, device
):
    problem, path = build(), tmp_path / "run"
    problem.posterior.to(device)
    options = {"sd_tol": 0.15, "seed": 0}
    expected = mt.estimate(problem, **options)
    interrupt(monkeypatch, HMCProblem, "advance", 5)
    with pytest.raises(KeyboardInterrupt):
        mt.estimate(problem, checkpoint=path, **options)
    monkeypatch.setattr(tuned, "warm_up", None)
    resumed = mt.estimate(problem, checkpoint=path, **options)
    torch.testing.assert_close(resumed.value, expected.value)
    assert resumed.cost == expected.cost
    torch.testing.assert_close(mt.Result.load(path).error, resumed.error.cpu())


@pytest.mark.slow
def test_a_run_resumes_with_the_step_that_it_had_shortened(tmp_path, monkeypatch):
    problem, path = built("hmc.banana").problem, tmp_path / "run"
    expected = mt.estimate(problem, **OPTIONS)
    interrupt(monkeypatch, HMCProblem, "advance", 6)
    with pytest.raises(KeyboardInterrupt):
        mt.estimate(problem, checkpoint=path, **OPTIONS)
    assert any("shortened" in note for note in mt.Result.load(path).notes)
    resumed = mt.estimate(problem, checkpoint=path, **OPTIONS)
    assert torch.equal(resumed.value, expected.value)
    assert (resumed.cost, resumed.notes) == (expected.cost, expected.notes)


def test_a_tighter_tolerance_goes_on_and_an_edit_is_refused(tmp_path):
    def problem(shift):
        return mt.PosteriorExpectation(mt.Posterior.from_density(lambda x: shift * x - x**4, 0.0))

    loose = mt.estimate(problem(1.0), checkpoint=tmp_path / "run", **OPTIONS)
    tight = mt.estimate(problem(1.0), atol=float(loose.error) / 3, checkpoint=tmp_path / "run")
    assert tight.levels["length"][0] > 2 * loose.levels["length"][0]
    with pytest.raises(ValueError, match="different problem"):
        mt.estimate(problem(1.1), checkpoint=tmp_path / "run", **OPTIONS)


def test_quantiles_and_draws_resume(tmp_path, monkeypatch):
    problem = mt.PosteriorExpectation(mt.Posterior.from_density(lambda x: x - x**4, 0.0))
    calls = {
        "quantiles": lambda **file: mt.estimate_quantiles(problem, 0.9, **OPTIONS, **file).value,
        "draws": lambda **file: mt.sample(problem.posterior, 80, 4, seed=0, **file).values,
    }
    for name, call in calls.items():
        expected = call()
        interrupt(monkeypatch, Kernel, "transition", 25)
        with pytest.raises(KeyboardInterrupt):
            call(checkpoint=tmp_path / name)
        assert torch.equal(call(checkpoint=tmp_path / name), expected)


@pytest.mark.parametrize("call", [mt.estimate, lambda p, **o: mt.sample(p.posterior, **o)])
def test_time_running_out_in_the_warm_up(call):
    with pytest.warns(mt.ConvergenceWarning, match="max_seconds"):
        call(reference_models.eight_schools(), max_seconds=1e-6, seed=0)


def test_groups_of_chains_run_on_threads():
    X = torch.randn(4000, 30, generator=torch.Generator().manual_seed(0))
    problem = mt.PosteriorExpectation(
        mt.LogisticRegression(X, X[:, 0] > X[:, 1].sin() * 9), sampler=mt.HMC(chains=128)
    )
    threads, results = torch.get_num_threads(), []
    try:
        for count in (1, 2):
            torch.set_num_threads(count)
            results.append(mt.estimate(problem, **OPTIONS))
    finally:
        torch.set_num_threads(threads)
    assert ((results[0].value - results[1].value).abs() < 4 * results[0].error).all()


@pytest.mark.parametrize("is_declared", [True, False])
def test_a_quantity_that_threads_would_break_stays_on_one(is_declared):
    X = torch.randn(4000, 30, generator=torch.Generator().manual_seed(0))
    layer, callers = torch.nn.Linear(30, 1, bias=False), set()

    def stateful(w):
        callers.add(threading.get_ident())
        return w[0]

    def through_module(w):
        return stateful(torch.func.functional_call(layer, {"weight": w[None]}, X[:1]))

    posterior = mt.LogisticRegression(X, X[:, 0] > X[:, 1].sin() * 9)
    quantity = stateful if is_declared else through_module
    problem = mt.PosteriorExpectation(posterior, quantity, sampler=mt.HMC(chains=128))
    problem.thread_safe = False if is_declared else None
    threads = torch.get_num_threads()
    try:
        torch.set_num_threads(2)
        mt.estimate(problem, sd_tol=0.3, seed=0)
    finally:
        torch.set_num_threads(threads)
    assert callers == {threading.get_ident()}


@pytest.mark.parametrize(("edit", "name"), [((4.8, 2.0), "problem"), ((1.8, 2.3), "quantity")])
def test_a_checkpoint_notices_a_change_in_the_tail_alone(tmp_path, edit, name):
    def run(edge, threshold):
        posterior = mt.Posterior.from_density(lambda x: -x * x / 2 - (x - edge).relu(), 0.0)
        problem = mt.PosteriorExpectation(posterior, lambda x: x > threshold)
        return mt.estimate(problem, atol=0.01, seed=0, checkpoint=tmp_path / "run")

    assert run(1.8, 2.0).value == run(1.8, 2.0).value
    with pytest.raises(ValueError, match=f"different {name}"):
        run(*edit)
