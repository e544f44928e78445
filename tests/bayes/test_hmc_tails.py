"""HMC in tails that the warm-up does not meet."""

import numpy as np
import pytest
import torch
from scipy import stats

import mlmc_torch as mt
from calibration.catalogue import built
from mlmc_torch.bayes.posterior import log_density
from mlmc_torch.bayes.samplers.hmc.kernel import Facts, Kernel
from mlmc_torch.bayes.samplers.hmc.retuning import (
    STABLE_ENTRY,
    Adjustment,
    Retuning,
    count_troubles,
)
from mlmc_torch.bayes.samplers.hmc.tails import Tails
from mlmc_torch.bayes.samplers.hmc.warmup.bending import bent_by
from mlmc_torch.bayes.samplers.hmc.warmup.stages import warm_up
from mlmc_torch.multilevel.stats.ledger import add_counts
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


def transitions(adjustment, failures=0, lingering=0, accepted=True):
    """Return the counts of 500 transitions. The last chains have been far out for long."""
    order, never = torch.arange(500), torch.zeros(500, dtype=torch.bool)
    errors = torch.where(order < failures, 50.0, 0.1)
    facts = Facts(errors, (order >= failures) & accepted, never, never, never)
    return count_troubles(facts, 20 * (order.flip(0) < lingering), adjustment)


def needed_after(legs, steps=4):
    """Follow the rule through ``legs``, each of which is the arguments of `transitions`."""
    counts, tuned = {}, Kernel(None, None, 1.0, steps)
    for leg in legs:
        counts = add_counts(counts, transitions(Retuning.of(counts, tuned).needed, *leg))
    return Retuning.of(counts, tuned).needed


@pytest.mark.parametrize(
    ("failures", "cuts"),
    [([], 0), ([2], 0), ([3], 1), ([9, 2], 1), ([9, 9, 0], 2), ([100] * 9, 4)],
)
def test_cuts_follow_the_failures_at_each_step_size(failures, cuts):
    assert needed_after([(count,) for count in failures]) == (cuts, 0)


def test_chains_that_linger_get_longer_trajectories_and_blocked_ones_a_shorter_step():
    assert needed_after([(0, 20)]) == (0, 0)
    assert needed_after([(0, 40), (0, 40), (0, 0)]) == (0, 2)
    assert needed_after([(0, 40, False)] * 7) == (7, 0)


@pytest.mark.parametrize(("steps", "most"), [(2, 128), (200, 1024)])
def test_trajectories_stop_growing(steps, most):
    needed = needed_after([(0, 40)] * 30, steps)
    assert needed.applied_to(Kernel(None, None, 1.0, steps)).steps == most
    assert steps * 2**needed.doublings < 2 * most


def test_a_doubling_is_not_taken_back_when_a_jump_shows():
    counts = transitions(Adjustment(), 9) | transitions(Adjustment(1, 0), 0, 40)
    counts |= transitions(Adjustment(1, 1)) | {"~jumps": 5, "short_transitions": 100}
    retuning = Retuning.of(counts, Kernel(None, None, 1.0, 4))
    assert retuning.jumps > 0.1
    assert (retuning.needed, retuning.too_short) == ((1, 1), 1000)


def test_failures_at_a_jump_do_not_cut_the_step_of_chains_that_are_far_out_elsewhere():
    counts = transitions(Adjustment(), 500, 100) | {"~jumps": 11, "short_transitions": 100}
    assert Retuning.of(counts, Kernel(None, None, 1.0, 4)).needed.cuts == 0


def test_a_checkpoint_without_these_tallies_gives_no_adjustment():
    retuning = Retuning.of({"transitions": 500, "~tried 0": 500}, Kernel(None, None, 1.0, 4))
    assert (retuning.needed, retuning.unreached_mass(50)) == ((0, 0), 0)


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


@pytest.mark.parametrize(
    "name", ["hmc.thin_ridge", pytest.param("hmc.bent_ridge", marks=pytest.mark.slow)]
)
def test_the_far_end_of_a_curved_ridge_is_reached(name):
    case = built(name)
    for seed in range(2):
        result = case.run(0.03, seed)
        assert result.converged
        assert (np.abs(case.miss(result)) < 4 * result.error.numpy()).all()
        slack = np.maximum(0.05 * case.sd, 4 * result.sd_error.numpy())
        assert (np.abs(result.sd.numpy() - case.sd) < slack).all()


def test_a_curved_ridge_is_not_taken_for_a_funnel():
    density = log_density(built("hmc.thin_ridge").problem.posterior)
    with numerical_mode():
        tuning = warm_up(density, mt.HMC(), Streams(0).generator(torch.device("cpu")))
    assert bent_by(tuning.kernel.density) is None


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_draws_reach_the_far_end_of_a_curved_ridge():
    case = built("hmc.bent_ridge")
    a = mt.sample(case.problem.posterior, draws=20, chains=512, seed=0).values[..., 0]
    shares = (a > 2.2).double().mean(1)
    assert abs(shares.mean() - stats.norm.sf(2.2)) < 4 * shares.std() / len(shares) ** 0.5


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
