"""Work that a run saves, counted against budgets, and the answers that it must still give."""

import numpy as np
import pytest
import torch
from scipy import special

import mlmc_torch as mt
from calibration.quadrature import logistic_log_density, on_grid
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.bayes.samplers.langevin import levels as level_module
from mlmc_torch.bayes.samplers.langevin.gradients import MinibatchGradient
from mlmc_torch.bayes.samplers.langevin.levels import PosteriorLevels
from mlmc_torch.bayes.samplers.langevin.pilot.batching import plain_gradient
from mlmc_torch.bayes.samplers.langevin.pilot.stages import tune
from mlmc_torch.bayes.samplers.langevin.pilot.tuning import Tuning
from mlmc_torch.multilevel.drawing.chunks import in_batches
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
    levels = PosteriorLevels(tuning, None, lambda level: 0.3 + 0.2 * level)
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
            # Each step reads a batch, and a coarse member takes one for two of the fine chain's.
            halvings, members = level - levels.first_chain, len(found.coarse or ())
            steps = (3 + 2 * level) * 2**halvings
            steps += members * (1 + 2 * level) * 2 ** (halvings - 1) if halvings else 0
            assert found.counts["passes"] == pytest.approx(n * steps * (batch_size or 12) / 12)


def test_the_first_levels_take_as_many_gradient_calls_as_the_finest_has_steps(monkeypatch):
    density = log_density(logistic(20_000))
    with torch.no_grad():
        tuning = tune(density, mt.KineticSGLD(batch_size=16), Streams(0).generator("cpu"))
    calls, call = [], MinibatchGradient.__call__
    monkeypatch.setattr(MinibatchGradient, "__call__", lambda *a: calls.append(1) or call(*a))
    levels = PosteriorLevels(tuning, None, None)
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
    found = mt.estimate(problem, sd_tol=0.03, seed=0)
    torch.testing.assert_close((found.value, found.error), (expected.value, expected.error))
    assert found.cost == expected.cost
    assert max(map(len, refused)) > 1


def test_batches_keep_their_order_and_their_size():
    shares = [1.0, 0.1, 0.4, 0.4, 0.2, 0.5, 0.1, 0.1]
    expected = [[1.0], [0.1, 0.4, 0.4], [0.2], [0.5], [0.1, 0.1]]
    assert list(in_batches(shares, lambda share: share)) == expected


def test_tall_data_is_read_a_few_times_and_no_more_often_than_reported(monkeypatch):
    posterior, asked, call = logistic(100_000, 2), [], MinibatchGradient.__call__
    X, y = (part.numpy() for part in posterior._data.take(slice(None)))
    mean, sd = on_grid(logistic_log_density(X, y, 1.0), [np.linspace(0.94, 1.06, 17)] * 2)
    monkeypatch.setattr(
        MinibatchGradient, "__call__", lambda *a: asked.append(a[2].numel()) or call(*a)
    )
    result = mt.estimate(mt.PosteriorExpectation(posterior), seed=0)
    assert (np.abs(result.value.numpy() - mean) < 4 * result.error.numpy()).all()
    assert (result.error.numpy() < 0.0105 * sd).all()
    # Exact draws would take 10,000 passes. The mode, its Hessian and the influences take
    # three, and the rest of the budget is for the steps to the mode and for the chains.
    assert sum(asked) / len(X) + 3 <= result.counts["passes"] < 20


@pytest.mark.parametrize(
    ("events", "sd_tol", "reference", "budget"),
    [(1000.0, 0.003, "laplace", 60_000), (2.0, 0.01, "refitted", 700_000)],
)
def test_the_gaussian_is_refitted_only_where_that_pays(events, sd_tol, reference, budget):
    problem = mt.PosteriorExpectation(log_rate(events), sampler=mt.KineticSGLD())
    result = mt.estimate(problem, sd_tol=sd_tol, seed=0)
    assert result.settings["reference"] == reference
    assert result.converged
    assert abs(result.value - special.digamma(events)) < 4 * result.error
    # The budgets are a third above the most that three seeds took.
    assert result.counts["passes"] < budget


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
