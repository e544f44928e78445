"""Quasi-Monte Carlo and unbiased estimates, on problems with closed forms."""

from dataclasses import replace

import torch

import mlmc_torch as mt
from calibration import posteriors
from calibration.case import Case

SINGLE = {"dtype": torch.float32}


def _case(problem, method, *tolerances):
    truth = problem.true_value.numpy()
    return Case(problem, truth, kind="atol", tolerances=tolerances, options={"method": method})


def qmc_oscillator():
    return _case(mt.problems.harmonic_oscillator(9, 3, **SINGLE), "qmc", 0.004, 0.001)


def qmc_asian():
    return _case(mt.problems.gbm_option("asian", **SINGLE), "qmc", 0.02, 0.002)


def unbiased_equilibrium():
    return _case(mt.problems.ornstein_uhlenbeck(**SINGLE), "unbiased", 0.1, 0.04)


def unbiased_skewed_rate():
    return replace(posteriors.skewed_rate(), options={"method": "unbiased"})


CASES = [qmc_oscillator, qmc_asian, unbiased_equilibrium, unbiased_skewed_rate]
