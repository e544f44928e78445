"""Densities, by kernels that narrow until what they smooth away is within the tolerance."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mlmc_torch.distributions.curves import ATOM
from mlmc_torch.distributions.grid import Indices, Question
from mlmc_torch.distributions.rounds import FILE_KIND, Estimates, Rounds, solve
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.result import Result
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.call import Call
from mlmc_torch.runtime.parallel.shards import over_shards
from mlmc_torch.runtime.persistence.archive import FilePath

_PEAK = 1.5 / math.sqrt(2 * math.pi)
# Kernels are exactly zero beyond this many widths, so that the driver knows a rare event for one.
_REACH = 6.0
# The probes are scaled down by this, so that the density sets the number of samples.
_PROBE_SCALE = 4.0
# How many of its own errors the even and the odd probe may owe to chance. A point that has once
# been found rough gets less benefit of the doubt, and more samples.
_CHANCE, _CHANCE_IF_ROUGH, _AIM_IF_ROUGH = np.array([[1.5], [2.0]]), np.array([[0.5], [1.0]]), 0.7
# The share of the tolerance for the driver, and the share that a narrower kernel aims to leave.
_DRIVER_SHARE, _SMOOTHING_SHARE = 0.9, 0.3
_NARROWEST = 0.01
# A density under this, times the output's width, counts as zero for rtol.
_NEGLIGIBLE = 1e-3
_MAX_ROUNDS = 24


@over_shards
def estimate_density(
    problem: Problem,
    points: Any,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    sd_tol: float | None = None,
    confidence: float | None = None,
    seed: int | None = None,
    max_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    distributed: bool | None = None,
) -> Result:
    """Estimate the marginal density of each component of a problem's quantity.

    Each point gets its own kernel width, and ``bias`` includes the error from that smoothing.

    Args:
        problem: Any problem. Its quantity is the output.
        points: As for `estimate_cdf`.
        atol: The tolerance, in the units of the density.
        rtol: The tolerance relative to the density.
        sd_tol: The tolerance for the density of ``output / sd``, whose peak is 0.4 if it is
            normal. The default is 0.01.
        confidence: As for `estimate`, and so are ``seed``, ``max_seconds``, ``checkpoint``,
            ``progress`` and ``distributed``.

    Returns:
        A result whose tensors are ``(k, *shape)``, or ``shape`` for one number. Its ``sd`` is the
        output's.

    Raises:
        ValueError: A component is discrete.
    """
    question = Question.parse("points", points)
    tolerance = Tolerance.parse(atol, rtol, sd_tol, confidence)
    call = Call.open(FILE_KIND, seed, max_seconds, checkpoint, progress, distributed)
    return solve("density", _smooth, problem, question, tolerance, call)


def _smooth(rounds: Rounds) -> Estimates:
    return _Smoother(rounds).solve()


def kernels(u: Tensor) -> Tensor:
    """Return the kernel and its two probes at ``u`` widths from the point, ``(n, 3 · points)``.

    The kernel ``(3 − u²) φ(u) / 2`` has order four. The probes are Hermite functions of twice its
    width. The mean of the even one is twice the kernel's bias at a kink, and that of the odd one
    its bias at a jump, which no symmetric kernel can see. On a smooth density they overstate it.
    """
    v = (u / 2).clamp(-_REACH, _REACH)
    square = v.square()
    wide = torch.where(square < _REACH**2, (-square / 2).exp(), 0.0)
    narrow = torch.where(4 * square < _REACH**2, wide.square().square(), 0.0)
    even = ((square - 6) * square + 3) / 4
    odd = ((square - 10) * square + 15) * v * (5 / 24)
    probes = wide / (1.5 * _PROBE_SCALE)
    return torch.cat([(1 - square * (4 / 3)) * narrow, even * probes, odd * probes], dim=1)


class _Smoother:
    """The state of each point, in arrays ``(points,)``."""

    def __init__(self, rounds: Rounds) -> None:
        grid = rounds.output.grid
        self.rounds, self.grid, self.tolerance = rounds, grid, rounds.tolerance
        shapes = {i: _Shape.of(rounds, i) for i in np.unique(grid.components)}
        self.scale = np.array([shapes[component].width for component in grid.components])
        sd, sd_error = rounds.spread()
        self.inverse_sd = ratio(np.ones_like(sd), sd + sd_error)
        infinite = np.full_like(sd, np.inf)
        self.found = Estimates(np.zeros_like(sd), infinite, infinite.copy(), sd, sd_error)
        self.aim = self.tolerance.bound(0.3 / self.scale, self.inverse_sd)
        # At this width, the probes of a normal law come to the smoothing's share.
        widths = self.scale * np.minimum(self.aim * self.scale, 0.1) ** 0.25 / 2.4
        self.narrowest = _NARROWEST * widths
        pairs = zip(grid.components, rounds.output.rounded_points(), strict=True)
        to_atom = np.array([shapes[component].distance_to_atom(at) for component, at in pairs])
        self.widths = np.minimum(widths, to_atom / (2 * _REACH))
        self.active, self.rough = np.ones(len(sd), dtype=bool), np.zeros(len(sd), dtype=bool)
        self.found.value[self.widths < self.narrowest] = np.nan
        self._drop(
            self.widths < self.narrowest,
            "{} is on or beside an atom (a single value with positive probability), which has "
            "no density",
        )
        # The kernel's sd in the last round, in units of the density.
        self.spreads = infinite.copy()

    def solve(self) -> Estimates:
        """Run rounds on the points that are left, until none is."""
        for _ in range(_MAX_ROUNDS):
            if not self.active.any():
                break
            self._plan(self._measure(np.flatnonzero(self.active)))
            if self.rounds.halted:
                return self.found
        self._drop(self.active, "the search for {} did not converge")
        if not self.rounds.results:
            # A result reports the levels of a run.
            self.rounds.run(self.grid.components[:1], torch.zeros_like, str, [], atol=1.0)
        return self.found

    def _measure(self, points: Indices) -> Array:
        """Estimate the density at ``points``. Return the smoothing bias of all."""
        rounds, found, unit = self.rounds, self.found, _PEAK / self.widths[points]
        at, widths = rounds.tensor(self.grid.at[points]), rounds.tensor(self.widths[points])
        aim = _DRIVER_SHARE * self.aim[points] / unit
        # The driver takes a kernel that is seldom reached to have an sd of up to √aim.
        sd = np.maximum(self.spreads[points] / unit, np.sqrt(aim))
        latest = rounds.run(
            np.tile(self.grid.components[points], 3),
            lambda x: kernels((x[:, : len(points)] - at) / widths),
            lambda column: f"the kernel at {self.grid.layout.label(points[column % len(points)])}",
            [self.grid.at[points], self.widths[points]],
            atol=float(aim.min()),
            sd_tol=float((aim / sd).min()) or None,
        )
        value, std_error, bias, sd = (
            numbers.reshape(3, -1) * unit
            for numbers in (latest.value, latest.std_error, latest.bias, latest.sd)
        )
        chance = np.where(self.rough[points], _CHANCE_IF_ROUGH, _CHANCE)
        probes = np.maximum(np.abs(value[1:]) - chance * std_error[1:], 0)
        smoothing = np.zeros_like(self.widths)
        smoothing[points] = _PROBE_SCALE * np.hypot(*probes)
        bias = bias[0] + smoothing[points]
        # A round that ran out of time may know less than the one before.
        better = np.hypot(std_error[0], bias) <= np.hypot(found.std_error, found.bias)[points]
        taken = better | (not rounds.halted)
        found.value[points[taken]] = value[0, taken].clip(min=0)
        found.std_error[points[taken]], found.bias[points[taken]] = std_error[0, taken], bias[taken]
        self.spreads[points] = sd[0]
        return smoothing

    def _plan(self, smoothing: Array) -> None:
        """Retire the points that are done or hopeless, and set the others' widths and aims."""
        found, tolerance = self.found, self.tolerance
        error = tolerance.error(found.std_error, found.bias)
        self.active &= error > tolerance.bound(found.value, self.inverse_sd)
        if self.rounds.halted:
            return
        # While the value is lost in its noise, rtol of that noise is all there is to aim at.
        bound = tolerance.bound(np.maximum(found.value, found.std_error), self.inverse_sd)
        is_relative = bound > tolerance.bound(0 * bound, self.inverse_sd)
        self._drop(
            is_relative & (found.value < 3 * error) & (error * self.scale < _NEGLIGIBLE),
            "{} cannot be told from zero, so rtol cannot be met; give atol or sd_tol as well",
        )
        room = ratio(_SMOOTHING_SHARE * bound, smoothing, np.inf)
        narrowing = np.where(room < 1, np.clip(room**0.25, 0.4, 0.8), 1.0)
        self.widths, self.spreads = self.widths * narrowing, self.spreads / np.sqrt(narrowing)
        self._drop(
            self.widths < self.narrowest,
            "the density has a jump, a pole or an atom at {}, or very close to it; move that "
            "point, or use estimate_cdf",
        )
        # With the width unchanged, only a tighter aim helps.
        ceiling = np.where(room < 1, np.inf, 0.8 * self.aim)
        self.rough |= room < 1
        bound = np.where(self.rough, _AIM_IF_ROUGH * bound, bound)
        self.aim = np.minimum(np.maximum(bound, self.aim / 4), ceiling)

    def _drop(self, hopeless: Any, reason: str) -> None:
        if len(points := np.flatnonzero(hopeless & self.active)):
            label = f"{self.grid.layout.label(points[0])} (x = {self.grid.at[points[0]]:g})"
            self.rounds.leave_unsettled(reason.format(label), len(points))
            self.active[points] = False


@dataclass(frozen=True)
class _Shape:
    """What the pilot shows of one component.

    Attributes:
        width: The sd of a normal law that is as crowded as this one's most crowded part.
        atoms: The values that came again and again.
    """

    width: float
    atoms: Array

    @classmethod
    def of(cls, rounds: Rounds, component: int) -> "_Shape":
        samples = rounds.output.samples[:, component]
        values, counts = np.unique(samples, return_counts=True)
        single = values[counts == 1]
        if (samples % 1 == 0).all() or len(single) < len(samples) / 10:
            raise ValueError(
                f"{rounds.output.layout.label(component, 'the output')} has no density: it took "
                f"{len(values)} distinct values, such as {values[0]:g}, in {len(samples)} samples; "
                "use estimate_cdf or estimate_quantiles"
            )
        third = len(single) // 3
        # The central third of a normal law is 0.86 sds wide; the shortest in a sample, about 0.75.
        return cls((single[third:] - single[:-third]).min() / 0.75, values[counts >= ATOM])

    def distance_to_atom(self, point: float) -> float:
        return float(np.abs(self.atoms - point).min(initial=np.inf))
