"""What holds for every time grid and for every pair of minibatches."""

from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import mlmc_torch as mt
from mlmc_torch.bayes.samplers.langevin.couplings import COUPLINGS
from mlmc_torch.runtime.streams import Streams
from mlmc_torch.sde.solve import count_steps

seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    # The device is the only fixture, and no example changes it.
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)
step_sizes = st.floats(1e-10, 1e3)
batch_shapes = st.tuples(st.integers(1, 6), st.integers(1, 12).map(lambda half: 2 * half))
seeds = st.integers(0, 2**32)


@seeded
@given(step_sizes, st.floats(1e-6, 1e6))
def test_the_count_is_the_fewest_steps_that_are_short_enough(step_size, ratio):
    duration = step_size * ratio
    steps, exact = count_steps(duration, step_size), Fraction(duration) / Fraction(step_size)
    assert steps - 1 < exact <= steps * (1 + 1e-11)


@seeded
@given(step_sizes, st.integers(1, 10**7))
def test_rounding_adds_no_step_to_a_whole_number(step_size, steps):
    assert count_steps(steps * step_size, step_size) == steps


def left_sums(ts, step_size, device):
    """Return Euler's integrals of 1 and of t - ts[0], which reveal the grid that it took."""
    start = float(ts[0])
    sde = mt.SDE(lambda t, x: torch.stack([t**0, t - start]).expand_as(x), 0.0)
    x0 = torch.zeros(1, 2, dtype=torch.float64, device=device)
    return mt.solve(sde, x0, ts, step_size=step_size, seed=0)[:, 0].cpu().numpy().T


@seeded
@given(
    step_sizes,
    st.floats(-100, 100),
    st.lists(st.tuples(st.integers(1, 12), st.floats(0, 0.99)), min_size=1, max_size=5),
)
def test_solve_hits_each_time_in_the_fewest_equal_steps(device, step_size, offset, intervals):
    steps, shortfalls = np.array(intervals).T
    ts = step_size * np.cumsum([offset, *(steps - shortfalls)])
    elapsed, area = left_sums(ts, step_size, device)
    np.testing.assert_allclose(elapsed, ts - ts[0], rtol=1e-9)
    # Under a line of slope 1, a left sum misses a triangle for each step.
    missed = np.cumsum(np.diff(ts) ** 2 / steps) / 2
    np.testing.assert_allclose((elapsed**2 / 2 - area)[1:], missed, rtol=1e-6)


@seeded
@given(st.floats(1e-3, 10), st.integers(1, 8), st.integers(1, 20))
def test_times_rounded_to_float32_add_no_step(device, step_size, steps, intervals):
    ts = (step_size * steps * np.arange(intervals + 1)).astype(np.float32)
    elapsed, area = left_sums(ts, step_size, device)
    missed = np.sum(np.diff(ts.astype(float)) ** 2) / steps / 2
    assert elapsed[-1] ** 2 / 2 - area[-1] == pytest.approx(missed, rel=1e-6)


def distinct_batches(shape):
    """Return two fine batches and a fresh one, in which no row number occurs twice."""
    return torch.arange(3 * shape[0] * shape[1]).view(3, *shape)


def couple(name, batches, seed, device):
    first, second, fresh = batches.to(device)
    return COUPLINGS[name]()(first, second, lambda: fresh, Streams(seed).generator(device)).cpu()


@pytest.mark.parametrize("name", COUPLINGS)
@seeded
@given(batch_shapes, seeds)
def test_a_coarse_batch_takes_its_own_chains_positions_at_most_once(name, device, shape, seed):
    batches = distinct_batches(shape)
    coarse = couple(name, batches, seed, device)
    assert torch.equal(batches, distinct_batches(shape))
    assert coarse.shape == (COUPLINGS[name].members * shape[0], shape[1])
    assert len(coarse.unique()) == coarse.numel()
    sources = batches[2:] if name == "independent" else batches[:2]
    for index, batch in enumerate(coarse):
        assert np.isin(batch, sources[:, index % shape[0]]).all()


@pytest.mark.parametrize("name", COUPLINGS)
@seeded
@given(batch_shapes, seeds, st.integers(1, 9))
def test_the_positions_taken_do_not_depend_on_the_rows_in_them(name, device, shape, seed, rows):
    """With no position taken twice, this gives the coarse batch the law of a fine one."""
    positions = distinct_batches(shape)
    drawn = torch.tensor(np.random.default_rng(seed).integers(rows, size=positions.numel()))
    taken = couple(name, positions, seed, device)
    assert torch.equal(couple(name, drawn[positions], seed, device), drawn[taken])


@seeded
@given(batch_shapes, seeds)
def test_the_stratified_coupling_takes_half_of_each_batch(device, shape, seed):
    batches = distinct_batches(shape)
    from_first = torch.isin(couple("stratified", batches, seed, device), batches[0])
    assert (from_first.sum(1) == shape[1] // 2).all()
