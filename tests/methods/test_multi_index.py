"""Multi-index sums against closed forms, and on differences that would mislead them."""

import itertools
import math
from collections import Counter

import pytest
import torch
from matplotlib import pyplot

import mlmc_torch as mt
from calibration.sums import CALL, CompoundCall, Lattice, normals
from mlmc_torch.multilevel.methods.indices.lattice import missing_below, open_axes


def test_every_index_outside_a_set_has_one_inside_that_stands_for_it():
    inside = set(missing_below([(2, 2, 2), (5, 1, 0), (3, 3, 1), (0, 4, 3), (4, 2, 2)], ()))
    covered = Counter()
    for index in inside:
        axes = open_axes(index, inside, side=2)
        spans = (range(x, 8) if axis in axes else [x] for axis, x in enumerate(index))
        covered.update(itertools.product(*spans))
    assert covered == Counter(itertools.product(range(8), repeat=3))


def test_a_call_on_steps_and_inner_samples_has_its_price(device):
    result = mt.estimate(CompoundCall(device), atol=0.15, seed=0)
    assert result.converged
    assert abs(result.value - CALL) < 4 * result.error


class Quiet(Lattice):
    """With next to no noise, the miss of a run is its bias."""

    def sample_indices(self, indices, n, generator):
        noise = 1e-6 * normals(generator, n)
        return [noise + self.bias(*(2.0**-level for level in index)) for index in indices]


def sign(h):
    return math.cos(math.pi * math.log2(h))


TREACHEROUS = {
    "product": lambda x, y: (1 + x) * (1 + y**2) - 1,
    "vanishing first": lambda x, y: (1 + x) * (1 + 0.6 * y - 0.4 * y**2) - 1,
    "both first vanish": lambda x, y: min(x, 0.5) * min(y, 0.5),
    "only mixed": lambda x, y: (1 - x) * (1 - y) - 1,
    "slow axis": lambda x, y: x**2 + 0.1 * y**0.4,
    "slow only together": lambda x, y: x**2 + y**2 + 0.2 * ((1 - x**0.5) * (1 - y) - 1),
    "alternating": lambda x, y: (1 + x * sign(x)) * (1 + y) - 1,
    "opposite axes": lambda x, y: x - y**0.7,
    "coarser axis": max,
}


@pytest.mark.parametrize("name", TREACHEROUS)
def test_the_bias_covers_what_the_set_leaves_out(name):
    result = mt.estimate(Quiet(TREACHEROUS[name]), atol=0.02, seed=0)
    assert result.converged
    assert abs(result.value) <= 1.01 * result.error <= 1.01 * 0.02


def test_the_set_grows_along_the_axis_that_needs_it_and_has_a_table_and_a_plot():
    problem = Lattice(lambda x, y, z: x**3 + y + 0 * z, axes=("x", "y", "z"))
    result = mt.estimate(problem, atol=0.02, seed=0)
    table = result.levels
    assert abs(result.value) < 4 * result.error
    assert table["level_y"].max() >= 6 > max(table["level_x"].max(), table["level_z"].max())
    assert float(result.value) == pytest.approx(table["mean"].sum())
    assert abs(result.sd - 0.3) < 4 * result.sd_error + 0.01
    assert f"{len(table)} indices" in repr(result)
    labels = [(panel.get_xlabel(), panel.get_ylabel()) for panel in result.plot().axes]
    assert {("x", "y"), ("x", "z"), ("y", "z")} < set(labels)
    pyplot.close("all")


def test_other_methods_refine_all_axes_together():
    problem = Lattice(lambda x, y: x + y)
    assert mt.check_levels(problem, 4, seed=0).gamma == pytest.approx(2)
    result = mt.estimate(problem, atol=0.05, method="single", seed=0)
    assert abs(result.value) < 4 * result.error


class Uncoupled(Lattice):
    def sample_indices(self, indices, n, generator):
        return [normals(generator, n) for _ in indices]


class Inconsistent(Lattice):
    def sample_indices(self, indices, n, generator):
        first, *others = super().sample_indices(indices, n, generator)
        return [first, *(value + 1 for value in others)]


def capped():
    problem = Lattice(lambda x, y: x + y)
    problem.max_level = 3
    return problem


@pytest.mark.parametrize(
    ("problem", "words"),
    [
        (Lattice(lambda x, y: x + math.log2(y)), "do not decay along the axis 'y'"),
        (Lattice(lambda x, y: math.log2(x) * math.log2(y)), "do not decay along the axis"),
        (Uncoupled(None), "do not decay .* the same random inputs"),
        (Inconsistent(lambda x, y: x), "telescoping check failed: the coarser values"),
        (capped(), r"finest level there is \(3\)"),
    ],
)
def test_a_run_that_cannot_converge_says_why(problem, words):
    with pytest.warns(mt.ConvergenceWarning, match=words):
        assert not mt.estimate(problem, atol=0.01, seed=0).converged


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"axes": 2}, "must set axes"),
        ({"axes": "xy"}, "must set axes"),
        ({"axes": ("x", "x")}, "must set axes"),
        ({"index_cost": lambda index: 0}, r"index_cost\(\(0, 0\)\) must be positive"),
        ({"sample_indices": lambda indices, n, g: torch.ones(n)}, "a list .* got Tensor"),
        ({"sample_indices": lambda indices, n, g: [torch.ones(n)]}, "2 for .* got 1"),
    ],
)
def test_a_mistake_is_named(changes, words):
    problem = Lattice(lambda x, y: x)
    vars(problem).update(changes)
    with pytest.raises(ValueError, match=words):
        mt.estimate(problem, atol=0.1, seed=0)
