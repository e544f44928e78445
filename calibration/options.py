"""Path payoffs, jumps, twins and controls, against closed forms and published prices."""

import math

import torch

import mlmc_torch as mt
from calibration.case import Case

SINGLE = {"dtype": torch.float32}


def _case(problem, *tolerances):
    return Case(problem, problem.true_value.numpy(), kind="atol", tolerances=tolerances)


def asian_call():
    return _case(mt.problems.gbm_option("asian", **SINGLE), 0.1, 0.015)


def lookback_call():
    return _case(mt.problems.gbm_option("lookback", **SINGLE), 0.2, 0.04)


def barrier_call():
    return _case(mt.problems.gbm_option("barrier", **SINGLE), 0.15, 0.03)


def digital_by_formula():
    return _case(mt.problems.gbm_option("digital", **SINGLE), 0.2, 0.03)


def digital_by_splitting():
    return _case(mt.problems.gbm_option("digital", smoothing=mt.Splitting(), **SINGLE), 0.5, 0.1)


def digital_by_change_of_measure():
    problem = mt.problems.gbm_option("digital", smoothing=mt.ChangeOfMeasure(), **SINGLE)
    return _case(problem, 0.5, 0.1)


def heston_call():
    return _case(mt.problems.heston_option(**SINGLE), 0.3, 0.08)


def brownian_corridor():
    running = {"inside": mt.Survival(lower=-1, upper=1)}
    problem = mt.FiniteHorizon(mt.SDE(lambda t, x: 0 * x, 1.0), [0.0], 1.0, running=running)
    odd = [1, -3, 5, -7]
    truth = sum(4 / (math.pi * k) * math.exp(-((k * math.pi) ** 2) / 8) for k in odd)
    return Case(problem, truth, kind="atol", tolerances=(0.01, 0.002))


def controlled_call():
    call = mt.problems.gbm_option("european", **SINGLE)
    problem = mt.FiniteHorizon(
        call.sde, call.x0, 1.0, lambda x: {"call": call.quantity(x), "stock": x}, mt.Milstein()
    )
    controlled = mt.ControlVariates(problem, {"stock": 100 * math.exp(0.05)})
    return Case(controlled, call.true_value.numpy(), kind="atol", tolerances=(0.1, 0.015))


CASES = [
    asian_call,
    lookback_call,
    barrier_call,
    digital_by_formula,
    digital_by_splitting,
    digital_by_change_of_measure,
    heston_call,
    brownian_corridor,
    controlled_call,
]
