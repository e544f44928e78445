"""A checkpoint holds what its pilot chose, and goes on wherever it is opened."""

import shutil
from pathlib import Path

import pytest
import torch
from pretend_cuda import pretend_cuda
from toys import Geometric

import mlmc_torch as mt
from mlmc_torch.bayes.samplers import choice, stored
from mlmc_torch.bayes.samplers.hmc import tuned as hmc_tuned
from mlmc_torch.bayes.samplers.langevin import tuned
from mlmc_torch.multilevel import control
from mlmc_torch.reactions import expectation as reactions
from mlmc_torch.runtime.recognition import provenance
from mlmc_torch.sde.ergodic.pilot import EquilibriumPilot
from mlmc_torch.sde.levels import resolution, stability

X = torch.randn(300, 2, generator=torch.Generator().manual_seed(0))
# The rows have unit variance, and the prior has precision 2.
TRUTH = X.sum(0) / 302
PILOTS = [
    (tuned, "tune"),
    (choice, "tune"),
    (hmc_tuned, "warm_up"),
    (control, "_Pilot"),
    (stability.Trials, "settle"),
    (resolution, "_run_survey"),
    (EquilibriumPilot, "run"),
    (reactions, "stable_steps"),
]


def posterior(device="cpu", penalty=torch.square, data=X):
    return mt.Posterior(
        lambda w, X: -0.5 * (X - w).square().sum(1),
        lambda w: -penalty(w).sum(),
        data,
        torch.zeros(2),
    ).to(device)


def means(device="cpu", quantity=None, sampler=None, **options):
    sampler = sampler or mt.KineticSGLD(batch_size=8)
    return mt.PosteriorExpectation(posterior(device, **options), quantity, sampler=sampler)


def controlled(mean=TRUTH[1]):
    return mt.ControlVariates(means(quantity=lambda w: {"f": w.sum(), "g": w[1]}), {"g": mean})


def decay(kind, *horizon, **options):
    return kind(mt.SDE(lambda t, x: -5 * x, 1.0), [1.0], *horizon, **options)


PROBLEMS = {
    "minibatches": means,
    "exact": lambda: means(sampler=mt.SGLD(batch_size=300)),
    "plain": lambda: means(sampler=mt.SGLD.plain(0.001, 100)),
    "controls": controlled,
    "horizon": lambda: decay(mt.FiniteHorizon, 1.0),
    "equilibrium": lambda: decay(mt.InvariantMeasure),
    "reactions": lambda: mt.ReactionExpectation(mt.ReactionNetwork({"A -> 0": 1.0}), [50], 1.0),
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.safetensors"


@pytest.fixture
def forbid_pilots(monkeypatch):
    return lambda: [monkeypatch.setattr(*pilot, None) for pilot in PILOTS]


def run(problem, path=None, sd_tol=0.1):
    return mt.estimate(problem, sd_tol=sd_tol, seed=0, checkpoint=path)


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_resumed_run_repeats_no_pilot_and_draws_what_it_would_have(
    name, path, forbid_pilots, monkeypatch
):
    problem = PROBLEMS[name]()
    expected = run(problem)

    def interrupt(self, cost):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr("mlmc_torch.runtime.display.progress.Progress.advance", interrupt)
        with pytest.raises(KeyboardInterrupt):
            run(problem, path)
    forbid_pilots()
    monkeypatch.setattr(provenance, "release", lambda: "a later release")
    resumed = run(problem, path)
    assert resumed.summary().equals(expected.summary())
    assert (resumed.cost, resumed.settings) == (expected.cost, expected.settings)
    read = mt.Result.load(path)
    assert read.summary().to_numpy() == pytest.approx(expected.summary().to_numpy(), rel=0.05)


@pytest.mark.filterwarnings("error")
def test_samples_from_another_device_are_kept_and_edits_are_refused(path, forbid_pilots):
    first, before = run(means(), path), path.read_bytes()
    forbid_pilots()
    with pretend_cuda() as cuda:
        for problem, what in [
            (means(cuda, penalty=torch.abs), "problem"),
            (means(cuda, data=X.flip(1)), "data"),
            (means(cuda, quantity=torch.sin), "quantity"),
            (means(cuda, sampler=mt.KineticSGLD(batch_size=16)), "sampler"),
        ]:
            with pytest.raises(ValueError, match=f"comes from a different {what},"):
                run(problem, path)
            assert path.read_bytes() == before
        assert torch.equal(run(means(cuda), path).value.cpu(), first.value)
        sharper = run(means(cuda), path, 0.01).summary()
    assert (abs(sharper["value"] - TRUTH.numpy()) < 4 * sharper["error"]).all()
    assert run(means(), path, 0.01).summary().equals(sharper)


def test_a_problem_without_a_pilot_moves_between_devices(path):
    def tail(device, threshold=4.0, **options):
        return Geometric(quantity=lambda x: x + (x > threshold), device=device, **options)

    first = run(tail("cpu"), path)
    with pretend_cuda() as cuda:
        for edited in (tail(cuda, 4.5), tail(cuda, bias=0.49)):
            with pytest.raises(ValueError, match="different problem"):
                run(edited, path)
        assert run(tail(cuda), path).summary().equals(first.summary())


@pytest.mark.filterwarnings("ignore::mlmc_torch.ConvergenceWarning")
def test_draws_go_on_on_another_device(path, forbid_pilots):
    first = mt.sample(posterior(), 10, 64, seed=0, checkpoint=path).values
    forbid_pilots()
    with pretend_cuda() as cuda:
        with pytest.raises(ValueError, match="different problem"):
            mt.sample(posterior(cuda, torch.abs), 20, 64, checkpoint=path)
        more = mt.sample(posterior(cuda), 20, 64, checkpoint=path).values.cpu()
    assert torch.equal(more[:, :10], first)
    chains = more[:, 10:].mean(1)
    assert ((chains.mean(0) - TRUTH).abs() < 4 * chains.std(0) / 8).all()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (controlled, lambda: controlled(TRUTH[1] + 1e-4)),
        (PROBLEMS["horizon"], lambda: decay(mt.FiniteHorizon, 1.0, step_size=0.01)),
        (PROBLEMS["equilibrium"], lambda: decay(mt.InvariantMeasure, horizon=7.0)),
    ],
)
def test_a_stored_pilot_hides_no_changed_argument(first, second, path):
    run(first(), path)
    with pytest.raises(ValueError, match="different problem"):
        run(second(), path)


def test_a_pilot_that_a_later_release_cannot_use_is_run_again(path, monkeypatch):
    run(means(), path)
    monkeypatch.setattr(provenance, "release", lambda: "a later release")
    monkeypatch.setattr(stored, "agree", lambda ours, theirs: False)
    with pytest.warns(UserWarning, match="starts afresh"):
        assert run(means(), path).summary().equals(run(means()).summary())
    (kept,) = path.parent.glob("*.before-*")
    old = mt.Result.load(kept)
    assert ((old.value - TRUTH).abs() < 4 * old.error).all()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("version", [2, 3])
def test_a_posteriors_checkpoint_of_each_format_goes_on(version, path):
    shutil.copy(Path(__file__).with_name("formats") / f"posterior-{version}.safetensors", path)
    held = mt.Result.load(path)
    sharper = run(mt.PosteriorExpectation(posterior()), path, 0.02)
    assert sharper.settings["sampler"] == "KineticSGLD"
    assert (sharper.levels["samples"] >= held.levels["samples"]).all()
    assert ((sharper.value - TRUTH).abs() < 4 * sharper.error).all()
