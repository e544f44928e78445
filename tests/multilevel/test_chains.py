"""The driver on Markov chains whose law, memory and warm-up error are known exactly."""

import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from marks import slow
from scipy import stats

import mlmc_torch as mt
from mlmc_torch.multilevel.chains.problem import ChainProblem, Leg, Review


class Autoregressive(ChainProblem):
    """x′ = ρ x + √(1 − ρ²) ξ keeps N(0, 1). The chains start ``offset`` away from that."""

    size, group, patience = 64, 32, 2048

    def __init__(self, memory=0.5, offset=0.0, quantity=lambda x: x, control=None):
        self.memory, self.offset, self.quantity, self.control = memory, offset, quantity, control

    def prepare(self, streams):
        self.x = self.offset + torch.randn(self.size, generator=streams.generator("cpu")).double()
        return self

    def first_chains(self):
        return {"x": self.x}

    def advance(self, chains, elapsed, transitions, generator):
        path = [chains["x"]]
        for noise in torch.randn(transitions, len(path[0]), generator=generator):
            path.append(self.memory * path[-1] + math.sqrt(1 - self.memory**2) * noise)
        x = torch.stack(path[1:] or path)
        controls = self.control and torch.stack([self.control(x), 0 * x])[..., None]
        return Leg({"x": x[-1]}, self.quantity(x.flatten()), x[..., None], controls, x.numel())

    def monitor_label(self, monitor):
        return "x"


@pytest.mark.parametrize(
    ("memory", "offset"), [slow(0.0, 0.0), slow(0.8, 0.0), (0.8, 0.4), slow(0.9, 3.0)]
)
def test_the_error_bar_covers_noise_and_a_short_warm_up(memory, offset):
    runs = 40
    results = [mt.estimate(Autoregressive(memory, offset), atol=0.06, seed=s) for s in range(runs)]
    assert all(result.converged for result in results)
    values, errors = np.array([(float(r.value), float(r.error)) for r in results]).T
    limit = stats.chi2.ppf(0.999, runs) / runs
    assert 0.25 < np.mean((values / errors) ** 2) < limit
    assert np.mean(values**2) < 0.06**2 * limit


def test_confidence_bounds_the_absolute_error():
    result = mt.estimate(Autoregressive(), atol=0.02, confidence=0.99, seed=0)
    low, high = result.interval(0.99)
    assert low < 0 < high <= low + 2 * 0.02


def test_chains_that_never_forget_their_start_are_not_converged():
    with pytest.warns(mt.ConvergenceWarning, match="have not mixed"):
        result = mt.estimate(Autoregressive(1 - 1e-7), atol=0.5, seed=0)
    assert result.error.isinf()


def test_a_quantity_with_no_mean_is_not_converged():
    for seed in range(5):
        with pytest.warns(mt.ConvergenceWarning, match="mean may not exist"):
            mt.estimate(Autoregressive(0.0, quantity=lambda x: 1 / x), atol=5.0, seed=seed)


def test_a_true_control_is_used_and_a_false_one_discarded():
    plain, true, false = (
        mt.estimate(Autoregressive(control=control), atol=0.01, seed=0)
        for control in (None, lambda x: -0.9 * x, lambda x: 1 - 0.9 * x)
    )
    assert true.cost < plain.cost / 10
    assert all(abs(result.value) < 4 * result.error for result in (plain, true, false))


def test_an_event_that_was_never_seen_keeps_an_error():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = mt.estimate(Autoregressive(quantity=lambda x: x > 5), atol=1e-3, seed=0)
    assert result.value == 0
    assert stats.norm.sf(5) < result.error < 1e-3


@pytest.mark.parametrize(("steepness", "edge"), [(40, 3.7), (5, 4.5)])
def test_a_small_probability_allows_for_values_that_were_not_met(steepness, edge):
    def chance(x):
        return (steepness * (x.float() - edge)).sigmoid()

    grid = torch.linspace(-9, 9, 180_001).double()
    truth = float((-(grid**2) / 2).softmax(0) @ chance(grid).double())
    for seed in range(8):
        result = mt.estimate(Autoregressive(quantity=chance), atol=1e-3, seed=seed)
        assert result.converged
        assert abs(result.value - truth) < 4 * result.error


def test_the_bias_covers_what_the_warm_up_left():
    memory, offset, excess = 0.8, 0.4, []
    for seed in range(20):
        result = mt.estimate(Autoregressive(memory, offset), atol=0.06, seed=seed)
        left = offset * memory / (1 - memory) / result.levels.length[0]
        excess.append(float(result.bias) / left)
    assert np.mean(excess) > 1


def test_chains_that_keep_a_small_shift_of_their_own_have_not_mixed():
    """The shifts hold a tenth of the variance, which is too little for R-hat to object to."""

    class Shifted(Autoregressive):
        size = 256

        def first_chains(self):
            return {"x": self.x, "shift": self.x.flip(0) / 3}

        def advance(self, chains, elapsed, transitions, generator):
            leg = super().advance(chains, elapsed, transitions, generator)
            x = leg.monitors + chains["shift"][:, None]
            return Leg(chains | leg.chains, x.flatten(), x, None, leg.cost)

    with pytest.warns(mt.ConvergenceWarning, match="have not mixed"):
        mt.estimate(Shifted(0.0), atol=0.5, seed=0)


def reviewed(review, **settings):
    problem = Autoregressive(**settings)
    problem.review = lambda tallies, elapsed: review
    return problem


def test_transitions_that_the_problem_calls_warm_up_do_not_count():
    class Late(Autoregressive):
        def advance(self, chains, elapsed, transitions, generator):
            leg = super().advance(chains, elapsed, transitions, generator)
            times = torch.arange(max(transitions, 1)).repeat_interleave(len(chains["x"]))
            return replace(leg, values={"x": leg.values, "early": 1.0 * (elapsed + times < 70)})

        def review(self, tallies, elapsed):
            return Review(warming=min(elapsed, 70))

    result = mt.estimate(Late(), atol=0.05, seed=0)
    assert result.converged
    assert abs(result.value["early"]) < 1e-12
    assert result.cost / Late.size < 70 + result.levels.length[0] + 24


def test_the_bias_allows_for_an_unfilled_tail_and_more_so_in_a_skewed_quantity():
    def both(x):
        return torch.stack([x, x.exp()], -1)

    result = mt.estimate(reviewed(Review(unreached=0.01), quantity=both), atol=0.5, seed=0)
    assert (result.bias > torch.tensor([0.03, 0.06]) * result.sd).all()


def test_chains_that_linger_to_the_end_of_the_patience_are_not_converged():
    problem = reviewed(Review(unreached=0.02, lingering=0.02, patience=100))
    with pytest.warns(mt.ConvergenceWarning, match="may still lack 2.00% of the posterior"):
        result = mt.estimate(problem, sd_tol=0.03, seed=0)
    assert 100 <= result.levels.length[0] < problem.patience
