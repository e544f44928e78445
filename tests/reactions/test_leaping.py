"""Tau-leaping against closed forms and master equations."""

import math

import pytest
import torch
from long_runs.test_devices import OneDevice
from scipy import stats

import mlmc_torch as mt
from mlmc_torch.reactions.leaping import Leap
from mlmc_torch.runtime.streams import Streams

pytestmark = pytest.mark.filterwarnings("error::mlmc_torch.ConvergenceWarning")


def assert_meets(result, truths):
    for name, truth in truths.items():
        assert abs(result.value[name] - truth) < 4 * result.error[name], name


def test_birth_and_death_meet_their_mean_and_variance(device):
    birth, death, start, horizon = 0.6, 1.0, 30, 1.5
    survival = math.exp((birth - death) * horizon)
    mean = start * survival
    variance = mean * (birth + death) / (birth - death) * (survival - 1)
    problem = mt.problems.birth_death(birth, death, 0.0, start, horizon, device=device)
    assert [float(truth) for truth in problem.true_value.values()] == pytest.approx(
        [mean, variance]
    )
    result = mt.estimate(problem, rtol=0.02, seed=0)
    assert_meets(result, {"mean": mean, "variance": variance})
    assert result.value["mean"].device.type == device.type


@pytest.mark.parametrize("name", ["birth_death", "gene_expression", "dimerisation"])
def test_the_gallery_meets_its_true_values(name):
    problem = getattr(mt.problems, name)(dtype=torch.float32)
    assert_meets(mt.estimate(problem, sd_tol=0.04, seed=0), problem.true_value)


def test_the_coupling_has_first_order():
    report = mt.check_levels(mt.problems.dimerisation(), levels=4, samples=2000, seed=0)
    assert (report.alpha, report.beta, report.gamma) == pytest.approx((1, 1, 1), abs=0.3)


def test_a_level_has_one_law_as_fine_and_coarse_member_where_counts_go_negative():
    network = mt.ReactionNetwork({"A -> B": 1.0, "B -> A": 1.0})
    problem = mt.ReactionExpectation(network, [2, 0], 1.0, lambda x: 100 * x[:, 0] + x[:, 1])
    levels, n, generator = problem.prepare(Streams(0)), 40_000, torch.Generator().manual_seed(0)
    alone, pair, above = (levels.sample_level(level, n, generator) for level in range(3))
    assert alone.counts["negative_steps"] > 0.02 * alone.counts["steps"] > 0
    for first, second in ((alone.fine, pair.coarse), (pair.fine, above.coarse)):
        table = [
            [int((x == state).sum()) for state in (2, 3, 101, 200, 300)] for x in (first, second)
        ]
        assert stats.chi2_contingency(table).pvalue > 1e-4
        assert min(first.min(), second.min()) >= 0


def test_negative_counts_are_counted_and_their_bias_is_covered():
    problem = mt.ReactionExpectation(mt.ReactionNetwork({"A -> 0": 1.0}), [1], 1.0)
    first = problem.sample_level(0, 20_000, torch.Generator().manual_seed(0))
    # One leap of mean 1 overshoots when it fires twice or more.
    overshoots = stats.binom(20_000, 1 - 2 / math.e)
    assert abs(first.counts["negative_steps"] - overshoots.mean()) < 4 * overshoots.std()
    assert_meets(mt.estimate(problem, atol=0.01, seed=0), {"A": math.exp(-1)})


def test_the_pilot_finds_a_stable_step():
    network = mt.ReactionNetwork({"0 -> A": 400.0, "A -> 0": 40.0})
    result = mt.estimate(mt.ReactionExpectation(network, {}, 0.5, step_size=0.25), atol=0.3, seed=0)
    assert 0.5 / 40 < result.settings["step_size"] <= 1 / 40
    assert "too long" in result.notes[0]
    assert_meets(result, {"A": 10.0})


def test_a_pulse_between_grid_points_is_seen():
    def pulse(t, x):
        return torch.where((t > 0.26) & (t < 0.3), 100.0, 0.0)[:, None]

    problem = mt.ReactionExpectation(mt.ReactionNetwork(["0 -> A"], propensity=pulse), [0], 1.0)
    assert_meets(mt.estimate(problem, atol=0.2, seed=0), {"A": 4.0})


def test_the_end_of_a_cascade_is_reached():
    network = mt.ReactionNetwork({f"S{i} -> S{i} + S{i + 1}": 6.0 for i in range(6)})
    problem = mt.ReactionExpectation(network, {"S0": 1}, 1.0, lambda x: {"end": x[:, -1]})
    assert_meets(mt.estimate(problem, atol=12, seed=0), {"end": 6**6 / math.factorial(6)})


def test_a_random_start():
    def start(n, generator):
        return torch.poisson(torch.full((n, 1), 10.0), generator)

    network = mt.ReactionNetwork({"0 -> A": 10.0, "A -> 0": 1.0})
    problem = mt.ReactionExpectation(network, start, 0.3, lambda x: {"square": (x[:, 0] - 10) ** 2})
    assert_meets(mt.estimate(problem, atol=0.3, seed=0), {"square": 10.0})


def test_a_rate_that_turns_negative_later_is_named():
    network = mt.ReactionNetwork(["0 -> A"], propensity=lambda t, x: 5 - x)
    with pytest.raises(ValueError, match=r"negative rate .* '0 -> A'"):
        mt.estimate(mt.ReactionExpectation(network, [0], 2.0), seed=0)


def test_an_explosion_is_reported():
    problem = mt.ReactionExpectation(mt.ReactionNetwork({"2 A -> 3 A": 1.0}), [50], 1.0)
    with pytest.raises(mt.DivergenceError, match="explode"):
        mt.estimate(problem, seed=0)


def test_a_network_that_is_too_stiff_is_refused():
    network = mt.ReactionNetwork({"A -> B": 1e7, "B -> A": 1e7})
    with pytest.raises(ValueError, match="fastest time scale is 5e-08"):
        mt.estimate(mt.ReactionExpectation(network, [100, 0], 1.0), seed=0)


def test_counts_beyond_float32_are_refused():
    network = mt.ReactionNetwork({"0 -> A": 5.0}).float()
    with pytest.raises(ValueError, match="double"):
        mt.estimate(mt.ReactionExpectation(network, [2**25], 1.0), seed=0)


def test_a_run_resumes_and_knows_its_network(tmp_path):
    options = {"sd_tol": 0.1, "seed": 0, "checkpoint": tmp_path / "run"}
    first, again = (mt.estimate(mt.problems.dimerisation(), **options) for _ in range(2))
    assert first.value == again.value
    with pytest.raises(ValueError, match="different"):
        mt.estimate(mt.problems.dimerisation(binding=0.02), **options)


@pytest.mark.parametrize("law", [{"rates": [1, 2]}, {"propensity": lambda t, x: x * t[:, None]}])
def test_leaps_stay_on_their_device_and_never_read_it(law):
    network = mt.ReactionNetwork(["2 A -> B", "B -> 0"], **law).to("meta")
    fine, coarse, generator = Leap(network, 0.1, 4), Leap(network, 0.2, 2), torch.Generator()
    x = network.change.new_ones(5, 2)
    with OneDevice():
        ends = fine.beside(coarse, x, generator)
        alone = fine.advance(fine.enter(x, generator), range(4), generator)
    assert all(paths.counts.is_meta and paths.negative.is_meta for paths in (*ends, alone))


def test_a_run_begins_again_with_shorter_leaps_after_a_divergence():
    levels = mt.problems.dimerisation().prepare(Streams(0))
    safer = levels.after_divergence()
    step_size = levels.describe(0)["step_size"] / 4
    assert safer.describe(0)["step_size"] == safer.setup.settings["step_size"] == step_size
    assert "began again" in safer.setup.notes[-1]
    assert safer.after_divergence().after_divergence() is None
