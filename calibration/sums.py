"""Richardson–Romberg, nested and multi-index sums, on ordinary problems and on treacherous ones."""

import math

import torch

import mlmc_torch as mt
from calibration.case import Case, flat
from examples.information_gain import information_gain
from examples.multi_index_pde import HeatedCube

RICHARDSON = {"method": "richardson"}
CALL = 10.4505835722


def _case(problem, *tolerances, **options):
    truth = flat(torch.as_tensor(problem.true_value))
    seeds = 40 if isinstance(problem, mt.MultiIndexProblem) else 100
    return Case(problem, truth, kind="atol", tolerances=tolerances, options=options, seeds=seeds)


def normals(generator, *shape):
    return torch.randn(shape, generator=generator, dtype=torch.float64, device=generator.device)


class Series(mt.Problem):
    """Levels with the mean ``bias(2^−level)``, and corrections as noisy as those of Euler steps."""

    true_value = 0.0

    def __init__(self, bias, weak_order=1.0, device="cpu"):
        self.bias, self.weak_order, self.device = bias, weak_order, torch.device(device)

    def sample_level(self, level, n, generator):
        z, *w = normals(generator, 3, n)
        fine, coarse = (
            0.3 * z + self.bias(h) + 0.05 * h**0.5 * noise
            for h, noise in zip((2.0**-level, 2.0 ** (1 - level)), w, strict=True)
        )
        return mt.LevelSample(fine, coarse if level else None, 2**level)


def euler_call(**market):
    return mt.problems.gbm_option(integrator=mt.EulerMaruyama(), dtype=torch.float32, **market)


def richardson_call():
    return _case(euler_call(maturity=5.0, rate=0.1), 0.3, 0.1, **RICHARDSON)


def richardson_digital():
    euler = {"integrator": mt.EulerMaruyama(), "smoothing": None, "dtype": torch.float32}
    return _case(mt.problems.gbm_option("digital", **euler), 0.3, 0.12, **RICHARDSON)


def richardson_wrong_order():
    return _case(Series(lambda h: 0.3 * h**0.5), 0.01, 0.004, **RICHARDSON)


def richardson_two_orders():
    return _case(Series(lambda h: h + 0.12 * h**0.5), 0.004, 0.002, **RICHARDSON)


def richardson_sign_change():
    return _case(Series(lambda h: h - 6 * h**2 + 4 * h**3), 0.005, 0.002, **RICHARDSON)


def gaussian_nest(function, truth, noise=1.0, device="cpu"):
    """Y is standard normal, and X given Y is normal about Y."""
    problem = mt.NestedExpectation(
        lambda n, generator: normals(generator, n),
        lambda y, m, generator: y[:, None] + noise * normals(generator, len(y), m),
        function,
        device=device,
    )
    problem.true_value = truth
    return problem


def nested_kink():
    return _case(gaussian_nest(torch.relu, 1 / math.sqrt(2 * math.pi)), 0.01, 0.003)


def nested_exponential():
    return _case(gaussian_nest(torch.exp, math.exp(0.5)), 0.05, 0.015)


def nested_noisy_indicator():
    problem = gaussian_nest(lambda mean: mean > 1, math.erfc(0.5**0.5) / 2, noise=10)
    return _case(problem, 0.1, 0.05)


def nested_information_gain():
    return _case(information_gain(torch.tensor([0.5, 2.0], dtype=torch.float64)), 0.03, 0.01)


class CompoundCall(mt.MultiIndexProblem):
    """A call, at time 1, on the discounted mean of the price at time 2, by Milstein steps."""

    axes = ("steps", "inner")
    weak_order, true_value = 1.0, CALL

    def __init__(self, device="cpu"):
        self.device = torch.device(device)

    def sample_indices(self, indices, n, generator):
        steps, inner = 2 ** indices[0][0], 4 << indices[0][1]
        increments = normals(generator, n, 1 + inner, steps) / steps**0.5
        return [self.payoff(increments, index) for index in indices]

    def index_cost(self, index):
        return 2 ** index[0] * (1 + (4 << index[1]))

    def payoff(self, increments, index):
        """Return a member for each group of as many inner paths as ``index`` has."""
        h, dw = 2.0 ** -index[0], increments.unflatten(2, (2 ** index[0], -1)).sum(3)
        growth = (1 + 0.05 * h + 0.2 * dw + 0.02 * (dw**2 - h)).prod(2)
        means = growth[:, 1:].unflatten(1, (-1, 4 << index[1])).mean(2)
        discount = math.exp(-0.05)
        return (discount * (discount * 100 * growth[:, :1] * means - 100).relu()).unbind(1)


class Lattice(mt.MultiIndexProblem):
    """Values with the mean ``bias(*h)``, where h is 2^−level on each axis, and product noise."""

    true_value = 0.0

    def __init__(self, bias, axes=("x", "y"), device="cpu"):
        self.bias, self.axes, self.device = bias, axes, torch.device(device)

    def sample_indices(self, indices, n, generator):
        z, *w = normals(generator, 1 + len(self.axes), n)
        sizes = ([2.0**-level for level in index] for index in indices)
        return [
            0.3 * z * math.prod(1 + 0.5 * x * noise for x, noise in zip(h, w, strict=True))
            + self.bias(*h)
            for h in sizes
        ]

    def index_cost(self, index):
        return 2 ** sum(index)


def multi_index_call():
    return _case(CompoundCall(), 0.2, 0.06)


def multi_index_cube():
    return _case(HeatedCube(), 0.02, 0.005)


def multi_index_vanishing_first():
    return _case(Lattice(lambda x, y: (1 + x) * (1 + 0.6 * y - 0.4 * y**2) - 1), 0.03, 0.01)


def multi_index_slow_axis():
    return _case(Lattice(lambda x, y: (1 + x**2) * (1 + 0.2 * y**0.4) - 1), 0.03, 0.01)


def multi_index_coarser_axis():
    return _case(Lattice(lambda x, y: 0.5 * max(x, y)), 0.03, 0.01)


CASES = [
    richardson_call,
    richardson_digital,
    richardson_wrong_order,
    richardson_two_orders,
    richardson_sign_change,
    nested_kink,
    nested_exponential,
    nested_noisy_indicator,
    nested_information_gain,
    multi_index_call,
    multi_index_cube,
    multi_index_vanishing_first,
    multi_index_slow_axis,
    multi_index_coarser_axis,
]
