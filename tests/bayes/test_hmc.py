"""The exact sampler, on shapes that Langevin chains cannot serve."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.distributions import MultivariateNormal, Normal

import mlmc_torch as mt
from calibration import hmc, reference_models
from calibration.case import flat
from calibration.gibbs import horseshoe_by_gibbs
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.bayes.samplers.hmc.kernel import Kernel
from mlmc_torch.bayes.samplers.hmc.warmup.metric import unit_reference
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.streams import Streams

density = mt.Posterior.from_density


@pytest.fixture
def fit(device):
    def fit(posterior, quantity=None, sampler=None, **options):
        problem = mt.PosteriorExpectation(posterior.to(device), quantity, sampler=sampler)
        return mt.estimate(problem, **{"sd_tol": 0.03, "seed": 0} | options)

    return fit


def assert_right(result, mean, sd=None, noise=0.0):
    """Fails by chance once in 10,000 runs, if the error bars are true."""
    miss = np.abs(flat(result.value) - np.ravel(mean))
    width = stats.norm.isf(5e-5 / miss.size)
    assert result.converged
    assert result.settings["sampler"] == "HMC"
    assert (miss <= flat(result.bias) + width * np.hypot(flat(result.std_error), noise)).all()
    if sd is not None:
        sd_miss = np.abs(flat(result.sd) - np.ravel(sd))
        assert (sd_miss <= (width + 1) * flat(result.sd_error)).all()


SLOW = dict.fromkeys(["last_layer_predictions", "bent_ridge", "thin_ridge"], pytest.mark.slow)


@pytest.mark.parametrize(
    "build",
    [pytest.param(f, id=f.__name__, marks=SLOW.get(f.__name__, ())) for f in hmc.CASES],
)
def test_posteriors_of_known_means(build, device):
    case = build()
    case.problem.posterior.to(device)
    assert_right(case.run(case.tolerances[0], seed=0), case.mean, case.sd)


def test_a_transition_keeps_the_law_at_a_step_that_is_far_too_long(device):
    posterior = density(lambda x: 3 * x - x.exp(), torch.zeros((), dtype=torch.float64)).to(device)
    target, n = log_density(posterior), 20_000
    kernel = Kernel(target, unit_reference(target.model.start), step_size=0.9, steps=3)
    start = np.log(np.random.default_rng(0).gamma(3, size=(n, 1)))
    generator, moved = Streams(0).generator(device), 0.0
    with numerical_mode():
        state = kernel.at(torch.tensor(start).to(device))
        for number in range(8):
            state, facts = kernel.transition(state, kernel.length(number), generator)
            moved += float(facts.accepted.double().mean()) / 8
    assert 0.3 < moved < 0.9
    assert stats.kstest(state.z.exp().cpu().numpy()[:, 0], stats.gamma(3).cdf).pvalue > 1e-3


@pytest.mark.slow
def test_a_horseshoe_agrees_with_gibbs_sampling(fit):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(120, 8))
    y = X[:, :2] @ [2.0, 0.3] + rng.normal(size=120)
    problem = reference_models.horseshoe(X, y, expected=2)
    mean, _, noise = horseshoe_by_gibbs(X, y, expected=2, sweeps=1200, chains=64)
    assert_right(fit(problem.posterior, problem.quantity, sd_tol=0.1), mean, noise=noise)


def test_a_start_that_is_many_orders_of_magnitude_off(fit):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(300), rng.normal(170, 10, 300)])
    y = X @ [-6e4, 500] + rng.normal(0, 2e4, 300)
    posterior = mt.Posterior(
        lambda p, X, y: Normal(X @ p["b"], p["sd"]).log_prob(y),
        lambda p: 0.0,
        (X, y),
        {"b": torch.zeros(2), "sd": 1.0},
        {"sd": mt.constraints.positive},
    )
    assert_right(fit(posterior, lambda p: p["b"]), np.linalg.lstsq(X, y, rcond=None)[0])


@pytest.mark.parametrize(
    ("log_density", "truth"),
    [
        (lambda x: (2 * x.log() - x).sum(), stats.gamma(3)),
        (lambda x: torch.where((x - 1).abs().max() < 1, 0 * x[0], -torch.inf), stats.uniform(0, 2)),
    ],
    ids=["NaN below zero", "a flat box"],
)
def test_walls(log_density, truth, fit):
    result = fit(density(log_density, torch.ones(3)))
    assert_right(result, [truth.mean()] * 3, truth.std())
    assert "−∞ or NaN" in result.notes[-1]


@pytest.mark.parametrize("at", [0.7, 2.3])
def test_a_jump_makes_the_score_a_false_control(at, fit):
    below, above = math.exp(-2) * stats.norm.cdf(-at), stats.norm.sf(-at)
    mean = stats.norm.pdf(at) * (1 - math.exp(-2)) / (below + above)
    assert_right(fit(density(lambda x: -x * x / 2 - 2.0 * (x < -at), 1.0)), mean)


def test_a_cholesky_factor_that_fails_in_some_chains(fit):
    def log_density(r):
        covariance = torch.stack([1 + 0 * r, r, r, 1 + 0 * r]).view(2, 2)
        return MultivariateNormal(r.new_zeros(2), covariance).log_prob(r.new_tensor([1.0, 0.4]))

    r = np.linspace(-1, 1, 20_001)[1:-1]
    weights = np.exp(-(1.16 - 0.8 * r) / (2 * (1 - r * r))) / np.sqrt(1 - r * r)
    result = fit(density(log_density, 0.0), sampler=mt.HMC(chains=64), sd_tol=0.1)
    assert_right(result, np.average(r, weights=weights))
    assert result.counts["wall_hits"]


def test_a_ring(fit):
    ring = density(lambda x: -0.5 * (x.norm() - 10) ** 2, torch.ones(2))
    assert_right(fit(ring), [0, 0], math.sqrt(103 / 2))


def test_a_diffuse_angle(fit):
    posterior = density(lambda a: 0.5 * (a - 3).cos(), 0.0, mt.constraints.circular)
    angles = np.linspace(-np.pi, np.pi, 20_001)
    assert_right(fit(posterior), np.average(angles, weights=np.exp(0.5 * np.cos(angles - 3))))


def test_a_loop_over_time_takes_a_few_hundred_calls(fit, monkeypatch):
    shocks = np.random.default_rng(0).normal(size=101)
    y, calls = shocks[1:] + 0.5 * shocks[:-1], []

    def log_density_at(theta):
        error, total = 0 * theta, 0
        for value in y.tolist():
            error = value - theta * error
            total = total - error**2 / 2
        return total

    grid = np.linspace(-1, 1, 2001)
    weights = np.exp(log_density_at(grid))
    posterior = density(log_density_at, 0.0, mt.constraints.interval(-1.0, 1.0))
    kind = type(log_density(posterior))
    for name in ("value", "gradient", "value_and_gradient", "curvature"):
        method = getattr(kind, name)
        monkeypatch.setattr(kind, name, lambda *args, m=method: calls.append(1) or m(*args))
    assert_right(fit(posterior), np.average(grid, weights=weights))
    assert len(calls) < 300


def test_a_mean_that_does_not_exist(fit):
    half_cauchy = density(lambda x: -torch.log1p(x * x), 1.0, mt.constraints.positive)
    with pytest.warns(mt.ConvergenceWarning, match="mean may not exist"):
        assert fit(half_cauchy).error.isinf()
    assert_right(fit(half_cauchy, torch.log), 0.0, math.pi / 2)


def test_a_step_that_diverges_is_the_cause_given(fit):
    sampler = mt.HMC(step_size=300.0)
    posterior = mt.LogisticRegression(np.eye(3), np.ones(3))
    with pytest.warns(mt.ConvergenceWarning, match="transitions diverged.*step_size"):
        assert not fit(posterior, sampler=sampler).converged
    with pytest.warns(mt.ConvergenceWarning, match="followed a divergence"):
        draws = mt.sample(posterior, 20, 4, sampler=sampler, seed=0)
    assert draws.to_arviz().sample_stats["diverging"].to_numpy().mean() > 0.5


def test_chains_that_stick_are_the_cause_given(fit):
    """Every trajectory from the spike at ``init`` ends far lower."""
    spiked = density(lambda x: -x @ x / 2 + 50.0 * (x.abs().max() < 1e-12), torch.zeros(2))
    with pytest.warns(mt.ConvergenceWarning, match="16 of 16 chains are stuck"):
        assert not fit(spiked, sampler=mt.HMC(0.5, 16)).converged


def test_draws_are_exact_and_keep_their_divergences(device, tmp_path):
    problem = reference_models.eight_schools_centred()
    mean, sd = reference_models.schools_by_quadrature()
    draws = mt.sample(problem.posterior.to(device), 60, 128, seed=0)
    summary = draws.summary()
    assert (np.abs(summary["mean"] - mean) < 4.5 * summary["mcse"]).all()
    assert (summary["mcse"] < 0.04 * sd).all()
    assert not summary["bias"].any()
    draws.save(tmp_path / "draws")
    assert torch.equal(mt.Draws.load(tmp_path / "draws").divergent, draws.divergent)
    assert draws.divergent.shape == (128, 60)


def test_quantiles_distribution_function_and_density(device):
    posterior = density(lambda x: 2 * x.log() - x, 1.0, mt.constraints.positive).to(device)
    problem, law, at = mt.PosteriorExpectation(posterior), stats.gamma(3), [0.025, 0.5, 0.975]
    options = {"sd_tol": 0.03, "seed": 0}
    assert_right(mt.estimate_quantiles(problem, at, **options), law.ppf(at))
    assert_right(mt.estimate_cdf(problem, law.ppf(at), **options), at)
    assert_right(mt.estimate_density(problem, [1.0, 3.0], **options), law.pdf([1, 3]))


def test_quantiles_of_a_count_lie_on_its_atoms(device):
    problem = mt.PosteriorExpectation(density(lambda x: -x * x / 2, 0.0).to(device), torch.round)
    assert mt.estimate_quantiles(problem, [0.2, 0.5], atol=0.01, seed=0).value.tolist() == [-1, 0]


def test_what_needs_levels_says_so():
    problem = mt.PosteriorExpectation(
        density(lambda x: -x * x, 0.0), lambda x: {"x": x, "y": x}, sampler=mt.HMC()
    )
    for call in (
        lambda: mt.check_levels(problem, seed=0),
        lambda: mt.estimate(problem, method="qmc", seed=0),
        lambda: mt.estimate(mt.ControlVariates(problem, {"y": 0.0}), seed=0),
    ):
        with pytest.raises(ValueError, match="has no levels"):
            call()
    with pytest.raises(ValueError, match="horizon is only for Langevin"):
        mt.PosteriorExpectation(problem.posterior, sampler=mt.HMC(), horizon=float)
    with pytest.raises(ValueError, match="chains"):
        mt.HMC(chains=2)


EDGES = {
    "penalty": lambda x: -300 * (x - 2.3).relu(),
    "two_sided": lambda x: -300 * (x.abs() - 2.1).relu(),
    "logistic_row": lambda x: torch.nn.functional.logsigmoid(-30 * (x - 2.6)),
    "soft_step": lambda x: -3 * torch.sigmoid(1e4 * (x - 2.3)),
    "floor": lambda x: -3 * torch.div(x + 9, 11.3, rounding_mode="floor"),
}


@pytest.mark.parametrize(
    "edge", [pytest.param(x, marks=[pytest.mark.slow] * (x == "two_sided")) for x in EDGES]
)
def test_the_score_does_not_erase_a_steep_edge(fit, edge):
    def target(x):
        return EDGES[edge](x) - x * x / 2

    grid = torch.linspace(-9, 9, 400_001, dtype=torch.float64)
    weights = target(grid).softmax(0)
    mean = float(weights @ grid)
    sd = float(weights @ (grid - mean) ** 2) ** 0.5
    assert_right(fit(density(target, 0.0), sd_tol=0.01), mean, sd)


def test_a_hinge_does_not_hide_an_infinite_mean(fit):
    normal = density(lambda x: -x @ x / 2, torch.zeros(2))
    with pytest.warns(mt.ConvergenceWarning, match="may not exist"):
        assert not fit(normal, lambda x: x[0].relu() / x[1].abs(), sd_tol=0.1).converged


def test_a_tiny_probability_needs_no_known_tail(fit):
    """It looks like exp(3 x), whose tail would take over 100,000 draws to judge."""
    normal = density(lambda x: -x * x / 2, 0.0)
    result = fit(normal, lambda x: torch.sigmoid(3 * x - 15), sd_tol=None, atol=1e-4)
    truth = stats.norm.expect(lambda x: special.expit(3 * x - 15))
    draws = result.counts["transitions"]
    assert result.converged
    assert draws < 100_000
    # Most of the mean is from rare draws. Those below x = 2.5 are common, and give a third of it.
    assert truth / 4 < result.value < truth + result.error
    # One more draw, at a probability of 1, would move the mean by this much.
    assert result.error > 1 / draws


UNNOTICED = pytest.mark.xfail(strict=True, reason="the check of the gradient lets so little pass")


@pytest.mark.parametrize("shift", [0.025, pytest.param(0.01, marks=UNNOTICED)])
def test_a_term_that_autograd_cannot_see_does_not_mislead_the_controls(shift, fit):
    """The false control would move the mean by too little for the run itself to notice."""
    assert_right(fit(density(lambda x: shift * x.detach() - x * x / 2, 0.0)), shift, 1)


def test_steps_are_exact_for_a_standard_normal_of_any_dimension(device):
    target = log_density(density(lambda x: -x @ x / 2, torch.zeros(2000).double()).to(device))
    kernel = Kernel(target, unit_reference(target.model.start), step_size=1.0)
    start = torch.tensor(np.random.default_rng(0).normal(size=(8, 2000))).to(device)
    with numerical_mode():
        _, facts = kernel.transition(kernel.at(start), 2, Streams(0).generator(device))
    assert facts.energy_error.abs().max() < 1e-9
