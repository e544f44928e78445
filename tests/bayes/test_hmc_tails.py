"""HMC in tails that the warm-up does not meet."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import mlmc_torch as mt
from calibration.catalogue import built
from mlmc_torch.bayes.posterior import log_density as log_density_of
from mlmc_torch.bayes.samplers.hmc.kernel import Facts, Kernel, joined
from mlmc_torch.bayes.samplers.hmc.run.problem import HMCProblem, rehearsed
from mlmc_torch.bayes.samplers.hmc.run.retuning import STABLE_ENTRY, Retuning, adjusted
from mlmc_torch.bayes.samplers.hmc.run.tallies import Adjustment, HMCTallies, Tails
from mlmc_torch.bayes.samplers.hmc.tuning import HMCTuning
from mlmc_torch.bayes.samplers.hmc.warmup.funnels.bending import bent_by
from mlmc_torch.bayes.samplers.hmc.warmup.metric import unit_reference
from mlmc_torch.bayes.samplers.hmc.warmup.stages import warm_up
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.streams import Streams


@pytest.mark.slow
def test_the_error_of_an_sd_allows_for_tails_where_the_step_is_unstable():
    case, runs = built("hmc.banana"), 10
    results = [case.run(0.1, seed) for seed in range(runs)]
    scores = [(float(result.sd[1]) - case.sd[1]) / float(result.sd_error[1]) for result in results]
    assert sum(score**2 for score in scores) < stats.chi2.ppf(0.999, runs)


@pytest.mark.slow
def test_a_step_that_is_unstable_in_the_tails_is_shortened_unless_it_was_given():
    case = built("hmc.banana")
    results = [case.run(0.03, seed) for seed in range(4)]
    assert any("step was shortened" in note for result in results for note in result.notes)
    for result in results:
        assert (np.abs(result.sd.numpy() - case.sd) < 4 * result.sd_error.numpy()).all()
    given = mt.PosteriorExpectation(case.problem.posterior, sampler=mt.HMC(step_size=0.7))
    result = mt.estimate(given, sd_tol=0.1, seed=0)
    assert result.counts["divergences"] > 0
    assert not any("shortened" in note for note in result.notes)


def tuned_by_hand(log_density, z, step_size, steps):
    """Return chains at ``z (n,)`` with this kernel, as if a warm-up had left them."""
    density = log_density_of(mt.Posterior.from_density(log_density, torch.zeros(()).double()))
    kernel = Kernel(density, unit_reference(density.model.start), step_size, steps)
    with numerical_mode():
        return HMCTuning(kernel, kernel.at(torch.as_tensor(z)[:, None]), len(z), 0.0)


def after_rehearsal(tuning):
    with numerical_mode():
        return rehearsed(tuning, torch.Generator().manual_seed(0))


def failing_share(tuning):
    with numerical_mode():
        _, facts = tuning.kernel.run(tuning.state, range(20), torch.Generator().manual_seed(1))
    return float((joined(facts).energy_error > 10).double().mean())


LEVELS = (np.arange(512) + 0.5) / 512


def test_a_kernel_that_suits_the_posterior_is_left_alone():
    tuning = tuned_by_hand(lambda x: -x * x / 2, stats.norm.ppf(LEVELS), 1.0, 2)
    assert after_rehearsal(tuning).kernel == tuning.kernel


def test_a_step_is_cut_until_it_is_stable_in_a_steep_tail_unless_it_was_given():
    law = stats.gennorm(4, scale=1.7)
    tuning = tuned_by_hand(lambda x: -((x / 1.7) ** 4), law.ppf(LEVELS), 0.9, 4)
    later = after_rehearsal(tuning)
    assert failing_share(later) < 0.002 < 0.01 < failing_share(tuning)
    assert later.kernel.step_size * later.kernel.steps == pytest.approx(0.9 * 4, rel=0.1)
    assert stats.kstest(later.state.z[:, 0], law.cdf).pvalue > 1e-3
    assert after_rehearsal(replace(tuning, has_given_step=True)).kernel.step_size == 0.9


def test_trajectories_double_until_they_fill_a_long_tail_and_the_run_resumes(tmp_path):
    """A twentieth of the mass is in an arm 10 long, which holds too few of the chains at first."""

    def with_arm(x):
        return torch.logaddexp(-x * x / 2 + np.log(0.95), -((x / 10) ** 2) / 2 + np.log(0.05 / 10))

    start = stats.norm.ppf(LEVELS) * np.where(np.arange(len(LEVELS)) % 64, 1, 10)
    tuning = tuned_by_hand(with_arm, start, 0.5, 2)
    problem, options = HMCProblem(tuning, lambda x: x.abs() > 5, None), {"atol": 0.02, "seed": 0}
    result = mt.estimate(problem, atol=0.005, seed=0)
    assert result.converged
    assert abs(result.value - 0.05 * 2 * stats.norm.sf(0.5)) < 4 * result.error < 0.02
    assert any("trajectories were lengthened" in note for note in result.notes)
    assert len(LEVELS) * result.levels.length[0] < result.counts["transitions"]

    def advance_until_doubled(chains, *arguments):
        if problem.tuning_at(chains).kernel.steps > 4:
            raise KeyboardInterrupt
        return HMCProblem.advance(problem, chains, *arguments)

    whole = mt.estimate(problem, **options)
    problem.advance = advance_until_doubled
    with pytest.raises(KeyboardInterrupt):
        mt.estimate(problem, checkpoint=tmp_path / "run", **options)
    del problem.advance
    assert mt.estimate(problem, checkpoint=tmp_path / "run", **options).value == whole.value


def leg(adjustment, failures=0, lingering=0, accepted=True, jumps=0):
    """Count 500 transitions. The first 100 are short, and the last have long been far out."""
    order, never = torch.arange(500), torch.zeros(500, dtype=torch.bool)
    fails = (order < jumps) | ((order >= 100) & (order < 100 + failures))
    facts = Facts(torch.where(fails, 50.0, 0.1), ~fails & accepted, never, never, order < 100)
    return HMCTallies.of(facts, 20 * (order.flip(0) < lingering), adjustment, 1.0)


def retuning_after(legs, steps=4):
    """Follow the rule through ``legs``, each of which holds the options of `leg`."""
    retuning, adjustment = Retuning(HMCTallies(), Kernel(None, None, 1.0, steps), 500), Adjustment()
    for options in legs:
        retuning = replace(retuning, tallies=retuning.tallies + leg(adjustment, **options))
        adjustment = retuning.needed
    return retuning


RULES = {
    "two failures may be chance": ([{"failures": 2}], (0, 0)),
    "three are not": ([{"failures": 3}], (1, 0)),
    "each step has its own count": ([{"failures": 9}, {"failures": 2}], (1, 0)),
    "an edge fails at any step": ([{"failures": 100}] * 9, (4, 0)),
    "blocked chains bring more cuts": ([{"lingering": 40, "accepted": False}] * 7, (7, 0)),
    "one visit to a tail": ([{"lingering": 20}], (0, 0)),
    "chains that wander": ([{"lingering": 40}, {"lingering": 40}, {}], (0, 2)),
    "a jump takes back a cut": ([{"failures": 9}, {"jumps": 5}], (0, 0)),
    "but no doubling": ([{"failures": 9}, {"lingering": 40}, {"jumps": 5}], (1, 1)),
    "a jump far out": ([{"failures": 400, "lingering": 100, "jumps": 11}], (0, 0)),
    "the same with no jump": ([{"failures": 400, "lingering": 100}], (1, 0)),
}


@pytest.mark.parametrize("rule", RULES)
def test_the_adjustment_follows_the_tallies_also_through_a_checkpoint(rule):
    legs, expected = RULES[rule]
    retuning = retuning_after(legs)
    assert retuning.needed == expected
    tallies = retuning.tallies
    assert HMCTallies().unpack(tallies.events._asdict() | tallies.pack()) == tallies


@pytest.mark.parametrize(("steps", "most", "doublings"), [(2, 128, 6), (200, 1024, 3)])
def test_trajectories_stop_growing(steps, most, doublings):
    retuning = retuning_after([{"lingering": 40}] * 30, steps)
    assert adjusted(retuning.tuned, retuning.needed).steps == most
    assert retuning.warming == doublings


def test_the_mass_that_failures_kept_out_is_allowed_for_until_the_chains_have_filled_it():
    assert retuning_after([{}]).unreached_mass == 0
    share = (7 - 2) / 500
    early, late = (retuning_after([{"failures": 7}] + [{}] * legs) for legs in (1, 479))
    assert (early.unreached_mass, late.unreached_mass) == pytest.approx((share, share * 48 / 480))


def test_a_stay_lasts_while_one_coordinate_is_far_out_on_one_side():
    tails = Tails(torch.full((2,), -3.0), torch.full((2,), 3.0))
    path = torch.tensor([[4.0, 0], [5, 0], [4, 0], [-4, 0], [0, 4], [0, 4], [0, 0]])
    assert tails.stays(path[:, None], torch.tensor([7]))[:, 0].tolist() == [8, 9, 0, 0, 1, 0]


@pytest.mark.parametrize("dimension", [1, 30, 3000])
def test_few_chains_are_far_out_in_any_dimension(dimension):
    rng = np.random.default_rng(0)
    warmed, later = (torch.from_numpy(rng.laplace(size=(n, dimension))) for n in (64, 1000))
    stays = Tails.of(warmed).stays(later.expand(2, -1, -1), torch.zeros(1000))
    assert 0 < stays.mean() < 0.15


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hmc.thin_ridge", "hmc.bent_ridge"])
def test_the_far_end_of_a_curved_ridge_is_reached(name):
    case = built(name)
    for seed in range(2):
        result = case.run(0.03, seed)
        assert result.converged
        assert (np.abs(case.miss(result)) < 4 * result.error.numpy()).all()
        slack = np.maximum(0.05 * case.sd, 4 * result.sd_error.numpy())
        assert (np.abs(result.sd.numpy() - case.sd) < slack).all()


def test_a_curved_ridge_is_not_taken_for_a_funnel():
    density = log_density_of(built("hmc.thin_ridge").problem.posterior)
    with numerical_mode():
        tuning = warm_up(density, mt.HMC(), Streams(0).generator(torch.device("cpu")))
    assert bent_by(tuning.kernel.density) is None


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_draws_reach_the_far_end_of_a_curved_ridge():
    case = built("hmc.bent_ridge")
    a = mt.sample(case.problem.posterior, draws=20, chains=512, seed=0).values[..., 0]
    shares = (a > 2.2).double().mean(1)
    assert abs(shares.mean() - stats.norm.sf(2.2)) < 4 * shares.std() / len(shares) ** 0.5


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*max_seconds")
def test_draws_from_before_a_doubling_do_not_count_and_the_run_resumes_exactly(tmp_path):
    problem, path = built("hmc.bent_ridge").problem, tmp_path / "run"
    whole = mt.estimate(problem, sd_tol=0.1, seed=0)
    assert any("trajectories were lengthened" in note for note in whole.notes)
    chains, length = whole.levels.loc[0, ["samples", "length"]]
    assert chains * length < whole.counts["transitions"]
    mt.estimate(problem, sd_tol=0.1, seed=0, checkpoint=path, max_seconds=whole.seconds / 2)
    assert torch.equal(mt.estimate(problem, sd_tol=0.1, seed=0, checkpoint=path).value, whole.value)


def test_a_jump_in_the_density_is_not_taken_for_an_unstable_tail():
    posterior = mt.Posterior.from_density(lambda x: -x * x / 2 - 20.0 * (x > 1), 0.0)
    result = mt.estimate(mt.PosteriorExpectation(posterior), atol=0.05, seed=0)
    truth = stats.truncnorm(-np.inf, 1)
    assert abs(result.value - truth.mean()) < 4 * result.error
    assert abs(result.sd - truth.std()) < 4 * result.sd_error < 0.1
    assert result.levels["length"][0] < STABLE_ENTRY
    assert not any("shortened" in note for note in result.notes)


def test_quantiles_tell_of_a_shortened_step():
    result = mt.estimate_quantiles(built("hmc.banana").problem, 0.9, sd_tol=0.1, seed=0)
    assert sum("shortened" in note for note in result.notes) == 1
