"""Differential equations whose means come from closed forms or quadrature."""

import torch

import mlmc_torch as mt
from calibration.case import Case

SINGLE = {"dtype": torch.float32}


def _case(problem, *tolerances, **settings):
    truth = problem.true_value.numpy()
    return Case(problem, truth, kind="atol", tolerances=tolerances, **settings)


def oscillator_euler():
    problem = mt.problems.harmonic_oscillator(9, 3, integrator=mt.EulerMaruyama(), **SINGLE)
    return _case(problem, 0.01, 0.003)


def growth_milstein():
    return _case(mt.problems.linear(1, 0.5, integrator=mt.Milstein(), **SINGLE), 0.3, 0.05)


def oscillator_extrapolated():
    options = {"integrator": mt.SymplecticEulerOU(), "extrapolate": True, **SINGLE}
    return _case(mt.problems.harmonic_oscillator(9, 3, **options), 0.004, 0.001)


def oscillator_discrete_noise():
    options = {"integrator": mt.SymplecticEulerOU(), "increments": "three-point", **SINGLE}
    return _case(mt.problems.harmonic_oscillator(1, 0.4, **options), 4e-4, 1e-4)


def double_well():
    return _case(mt.problems.double_well(**SINGLE), 0.05, 0.01)


def heavy_tailed_srock():
    return _case(mt.problems.linear(**SINGLE), 0.03, 0.01)


def stiff_heat():
    return _case(mt.problems.heat_equation(10, 0.1, **SINGLE), 0.04, 0.015)


def ornstein_uhlenbeck():
    return _case(mt.problems.ornstein_uhlenbeck(**SINGLE), 0.05, 0.015)


def quartic():
    return _case(mt.problems.quartic(**SINGLE), 0.04, 0.015)


def adaptive_blowup():
    return _case(mt.problems.drift_blowup(2 / 3), 0.2, 0.08)


def fene_at_rest():
    return _case(mt.problems.fene(beta=25, **SINGLE), 0.15, 0.08)


CASES = [
    oscillator_euler,
    growth_milstein,
    oscillator_extrapolated,
    oscillator_discrete_noise,
    double_well,
    heavy_tailed_srock,
    stiff_heat,
    ornstein_uhlenbeck,
    quartic,
    adaptive_blowup,
    fene_at_rest,
]
