"""Work that a run saves: levels that share their gradient calls, and a pilot that stops early."""

import numpy as np
import pytest
import torch

import mlmc_torch as mt
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.bayes.samplers.langevin import levels as level_module
from mlmc_torch.bayes.samplers.langevin.gradients import MinibatchGradient
from mlmc_torch.bayes.samplers.langevin.levels import levels_of
from mlmc_torch.bayes.samplers.langevin.pilot.batching import plain_gradient
from mlmc_torch.bayes.samplers.langevin.pilot.stages import tune
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import Tuning
from mlmc_torch.multilevel.batching import in_batches
from mlmc_torch.multilevel.tolerance import Tolerance, aiming_at
from mlmc_torch.runtime.streams import Streams

SAMPLERS = {
    "plain": lambda coupling: mt.SGLD.plain(0.1, coupling=coupling),
    "exponential": lambda coupling: mt.SGLD(coupling=coupling),
    "kinetic": lambda coupling: mt.KineticSGLD(coupling=coupling),
}


def logistic(rows, features=3, device="cpu"):
    generator = torch.Generator().manual_seed(0)
    X = torch.randn(rows, features, generator=generator, dtype=torch.float64)
    y = torch.bernoulli(X.sum(1).sigmoid(), generator=generator)
    return mt.LogisticRegression(X.to(device), y.to(device))


def log_rate(events):
    """The logarithm of a Gamma(events, 1) variable, which is the more skewed the fewer they are."""
    counts = torch.full((8,), events / 8, dtype=torch.float64)
    return mt.Posterior(lambda x, n: n * x - x.exp() / 8, lambda x: 0.0, counts, counts[0].log())


@pytest.mark.parametrize("batch_size", [None, 4])
@pytest.mark.parametrize("coupling", ["antithetic", "union", "independent"])
@pytest.mark.parametrize("name", SAMPLERS)
def test_levels_in_one_batch_give_what_each_gives_alone(name, coupling, batch_size, device):
    density = log_density(logistic(12, device=device))
    gradient = plain_gradient(density, density.model.start, batch_size)
    tuning = Tuning(SAMPLERS[name](coupling), gradient, 0.1, "mode")
    levels = levels_of(tuning, None, lambda level: 0.3 + 0.2 * level)
    chunks = [(1, 5, False), (1, 7, True), (3, 2, True), (2, 9, True)]

    def generators():
        return [Streams(0).generator(device, index) for index in range(len(chunks))]

    with torch.no_grad():
        together = levels._sample_together(chunks, generators())
        for (level, n, coupled), stream, found in zip(chunks, generators(), together, strict=True):
            alone = (levels.sample_level if coupled else levels.sample_single)(level, n, stream)
            torch.testing.assert_close((found.fine, found.coarse), (alone.fine, alone.coarse))
            assert (found.cost, found.counts) == (alone.cost, alone.counts)
            assert (found.coarse is not None) == coupled


def test_the_first_levels_take_as_many_gradient_calls_as_the_finest_has_steps(monkeypatch):
    density = log_density(logistic(20_000))
    with torch.no_grad():
        tuning = tune(density, mt.KineticSGLD(batch_size=16), Streams(0).generator("cpu"))
    calls, call = [], MinibatchGradient.__call__
    monkeypatch.setattr(MinibatchGradient, "__call__", lambda *a: calls.append(1) or call(*a))
    levels = levels_of(tuning, None, None)
    levels.sharpens_sd = False
    table = mt.estimate(levels, sd_tol=0.1, seed=0).levels
    assert table["samples"].tolist()[1:] == [levels.warmup_samples] * 3
    assert len(calls) == (table["horizon"] / table["step_size"]).iloc[-1]


def test_levels_that_do_not_fit_the_device_together_are_drawn_in_turn(monkeypatch):
    problem = mt.PosteriorExpectation(logistic(5000), sampler=mt.KineticSGLD())
    expected, refused = mt.estimate(problem, sd_tol=0.03, seed=0), []

    def refuse(courses):
        refused.append(courses)
        raise torch.cuda.OutOfMemoryError("out of memory")

    monkeypatch.setattr(level_module, "run_together", refuse)
    torch.testing.assert_close(mt.estimate(problem, sd_tol=0.03, seed=0).value, expected.value)
    assert refused


def test_batches_keep_their_order_and_their_size():
    shares = [1.0, 0.1, 0.4, 0.4, 0.2, 0.5, 0.1, 0.1]
    expected = [[1.0], [0.1, 0.4, 0.4], [0.2], [0.5], [0.1, 0.1]]
    assert list(in_batches(shares, lambda share: share)) == expected


def pilot_rows(posterior, sd_tol):
    density = log_density(posterior)
    with torch.no_grad(), aiming_at(Tolerance.parse(None, None, sd_tol, None)):
        tune(density, mt.KineticSGLD(), Streams(0).generator("cpu"))
    return density.meter.rows


def test_the_pilot_works_less_for_a_looser_tolerance():
    tight, loose = (pilot_rows(logistic(300, 2), sd_tol) for sd_tol in (0.001, 0.1))
    assert loose < 0.75 * tight


def test_the_pilot_works_more_far_from_gaussian():
    near, far = (pilot_rows(log_rate(events), 0.05) for events in (1000.0, 1.0))
    assert near < far / 2


def test_a_short_pilot_serves_a_run_that_is_continued_to_a_tight_tolerance(tmp_path):
    events, path = torch.tensor(30.0, dtype=torch.float64), tmp_path / "run.safetensors"
    problem = mt.PosteriorExpectation(log_rate(float(events)), sampler=mt.KineticSGLD())
    rough = mt.estimate(problem, sd_tol=0.1, seed=0, checkpoint=path)
    sharp = mt.estimate(problem, sd_tol=0.002, checkpoint=path)
    assert sharp.converged
    assert sharp.settings == rough.settings
    assert abs(sharp.value - events.digamma()) < 3 * sharp.error
    assert np.isclose(sharp.sd, events.polygamma(1).sqrt(), rtol=0.01)
