"""Quantiles, by inverting a distribution function that each round pins down more closely."""

import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any

import numpy as np

from mlmc_torch.distributions.curves import ATOM, Curve, Doubt, Inversion, Windows, invert
from mlmc_torch.distributions.grid import Question
from mlmc_torch.distributions.output import Output
from mlmc_torch.distributions.rounds import FILE_KIND, Estimates, Rounds, solve
from mlmc_torch.distributions.view import Softening
from mlmc_torch.multilevel.chains.problem import ChainProblem
from mlmc_torch.multilevel.problem import Problem
from mlmc_torch.multilevel.result import Result
from mlmc_torch.multilevel.stats.moments import Array
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.call import Call
from mlmc_torch.runtime.parallel.shards import over_shards
from mlmc_torch.runtime.persistence.archive import FilePath

# Tolerances of the distribution function at the probability p, in units of sqrt(p (1 − p)): that
# of the first round, and the last at which a jump is still tried.
_FIRST_AIM, _LAST_AIM = 0.05, 0.005
# A round aims this far under what the last one's slope asks for, since falling short costs double.
_MARGIN = 0.92
# The last round may be this much tighter than the one that gives it its slope; others, its square.
_LAST_STRIDE, _STRIDE = 5.0, 16.0
_WINDOW_BANDS, _ROUGH_MEMORY = 3, 3
_MAX_ROUNDS = 24

# Smoothing starts a level later once its bias is this share of a round's tolerance.
_SOFTENING_SHARE = 0.4
# The share of the smoothed corrections that counts as their bias. A normal law's is about 0.1.
_SOFTENING_BIAS = 0.5
# In normal scores: the width of the step, and the reach and the limit of the chord that sets it.
_WIDTH, _CHORD, _LAST_SCORE = 0.3, 0.5, 2.3
# The pilot's distance between members is taken to halve with each level, for at most this many.
_MAX_HALVINGS = 2
# Ties among the pilot's samples from which a component may have atoms.
_TIES = 3


@over_shards
def estimate_quantiles(
    problem: Problem,
    probabilities: Any,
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
    """Estimate quantiles of each component of a problem's quantity.

    The quantile at p is the least x with ``P(output ≤ x) ≥ p``. For a `PosteriorExpectation`,
    ``probabilities=[0.025, 0.975]`` gives the 95% credible intervals.

    Args:
        problem: Any problem. Its quantity is the output.
        probabilities: Strictly between 0 and 1: a number, ``(k,)``, or, for a dict quantity, a
            dict of these for the names wanted.
        atol: The tolerance, in the units of the output.
        rtol: The tolerance relative to the quantile.
        sd_tol: The tolerance in standard deviations of the output. The default is 0.01.
        confidence: As for `estimate`, and so are ``seed``, ``max_seconds``, ``checkpoint``,
            ``progress`` and ``distributed``.

    Returns:
        A result whose tensors are ``(k, *shape)``, or ``shape`` for one number. Its ``sd`` is the
        output's.
    """
    question = Question.parse("probabilities", probabilities, 0, 1)
    tolerance = Tolerance.parse(atol, rtol, sd_tol, confidence)
    call = Call.open(FILE_KIND, seed, max_seconds, checkpoint, progress, distributed)
    return solve("quantiles", _search, problem, question, tolerance, call)


@dataclass
class _Quantile:
    """The search for one quantile.

    Attributes:
        sd: The output's, erring low.
        aim: The tolerance of the distribution function in the next round.
        window: Where that round's samples are kept.
        soft_level: The first level whose corrections may be smoothed.
        rough_radius: The radius of the last band that was rough.
        settled: Whether the last band was one atom.
        failure: Why the search was given up.
    """

    label: str
    component: int
    probability: float
    sd: float
    value: float
    is_atom: bool
    std_error: float = math.inf
    bias: float = math.inf
    aim: float = math.inf
    window: tuple[float, float] = (-math.inf, math.inf)
    soft_level: float = math.inf
    rough_radius: float = math.inf
    settled: bool = False
    done: bool = False
    failure: str | None = None

    @property
    def unit(self) -> float:
        """The sd of the indicator at the quantile."""
        return math.sqrt(self.probability * (1 - self.probability))

    @property
    def thresholds(self) -> list[float]:
        """Where the next round measures the error: on both sides of an atom."""
        return [math.nextafter(self.value, -math.inf), self.value][not self.is_atom :]

    def update(
        self, curve: Curve, heights: Array, doubts: list[Doubt], tolerance: Tolerance
    ) -> None:
        """Take in a round, with the distribution function and its errors at `thresholds`."""
        if not len(curve.values):
            self.window = (-math.inf, math.inf)
            return
        p, tail = self.probability, min(self.probability, 1 - self.probability)
        height = float(min(heights, key=lambda height: abs(height - p)))
        # The errors were measured at the last estimate, and grow like the indicator's sd.
        growth = self.unit / math.sqrt(max(height * (1 - height), 1e-300))
        is_near = abs(height - p) < 0.15 and 2 / 3 < growth < 3 / 2
        if is_near and not self.is_atom:
            doubts = [Doubt(growth * doubt.std_error, growth * doubt.bias) for doubt in doubts]
        below, above = doubts[0], doubts[-1]
        found = invert(curve, p, below, above)
        if found.is_atom and (found.radius == 0 or not is_near):
            is_near = self.is_atom and found.value == self.value
        if self.settled and found.radius == 0 and found.value != self.value:
            self.failure = (
                f"{self.label} lies on an atom (a single value with positive probability) that "
                "moves from level to level"
            )
        self.value, self.is_atom, self.settled = found.value, found.is_atom, found.radius == 0
        self._narrow_window(curve, found, below, above)
        self.std_error = self.bias = math.inf
        if math.isinf(found.radius):
            reach = max(below.reach, above.reach)
            self.aim *= float(np.clip(0.6 * tail / reach, 1 / _LAST_STRIDE, 1)) if reach else 1
            return
        self._judge(found, Doubt(*np.mean([below, above], axis=0)), is_near, tolerance)

    def _narrow_window(self, curve: Curve, found: Inversion, below: Doubt, above: Doubt) -> None:
        low = curve.quantile(self.probability - _WINDOW_BANDS * below.reach)
        high = curve.quantile(self.probability + _WINDOW_BANDS * above.reach)
        # A side on which the band left the window is opened again.
        self.window = (
            -math.inf if found.low == -math.inf else max(min(low, self.value), self.window[0]),
            math.inf if found.high == math.inf else min(max(high, self.value), self.window[1]),
        )

    def _judge(self, found: Inversion, doubt: Doubt, is_near: bool, tolerance: Tolerance) -> None:
        """Set the errors, and either finish or choose the next aim."""
        if found.is_rough:
            self.rough_radius = found.radius
        # A rough band can look straight by chance, so doubt lasts until it is much narrower.
        doubted = found.radius > self.rough_radius / _ROUGH_MEMORY
        jump = max(found.jump, found.radius / 2) if doubted else found.jump
        errors = np.array([found.slope * doubt.std_error, found.slope * doubt.bias + jump])
        if tolerance.error(*errors) >= found.radius:
            errors = np.array([0.0, found.radius])
        error = float(tolerance.error(*errors))
        bound = float(tolerance.bound(np.array(self.value), np.array(self.sd)))
        if is_near:
            self.std_error, self.bias = errors
        if error <= bound:
            self.done = is_near
        elif found.jump > bound / 2 and (found.is_atom or found.jump > found.radius / 2):
            self._close_in_on_jump(found, bound)
        else:
            self._close_in(found, error, tolerance)

    def _close_in_on_jump(self, found: Inversion, bound: float) -> None:
        if self.aim <= 1.001 * _LAST_AIM * self.unit and found.jump > bound:
            self.failure = (
                f"{self.label} may be anywhere from {found.low:.6g} to {found.high:.6g}, since the "
                f"quantile jumps at or very near the probability {self.probability:g}; give "
                f"atol={found.radius:.6g} or more, or use estimate_cdf"
            )
        floor = _LAST_AIM * self.unit if found.jump > bound else 0.0
        self.aim = min(self.aim, max(self.aim / 2, floor))

    def _close_in(self, found: Inversion, error: float, tolerance: Tolerance) -> None:
        # While the value is lost in its error, rtol of that error is all there is to aim at.
        is_lost = abs(self.value) < 3 * error
        size = np.array(max(abs(self.value), error))
        bound = float(tolerance.bound(size, np.array(self.sd)))
        is_relative = bound > tolerance.bound(0 * size, np.array(self.sd))
        if bound == 0 or (is_relative and is_lost and self.aim <= _LAST_AIM * self.unit):
            self.failure = f"{self.label} cannot be told from zero, or has no spread; give atol"
        needed = _MARGIN * bound * min(1 / found.slope, self.aim / error)
        if needed < self.aim / _LAST_STRIDE:
            needed = max(needed * _LAST_STRIDE * _MARGIN, self.aim / (4 if is_lost else _STRIDE))
        self.aim = min(needed, self.aim * _MARGIN)


def _search(rounds: Rounds) -> Estimates:
    grid, (sd, sd_error) = rounds.output.grid, rounds.spread()
    quantiles = []
    for column, (component, probability) in enumerate(zip(grid.components, grid.at, strict=True)):
        samples = rounds.output.samples[:, component]
        guess = samples[math.ceil(probability * len(samples)) - 1]
        low_sd = max(sd[column] - sd_error[column], sd[column] / 2)
        is_atom = bool((samples == guess).sum() >= ATOM)
        quantile = _Quantile(
            grid.layout.label(column), component, probability, low_sd, guess, is_atom
        )
        quantile.aim = _FIRST_AIM * quantile.unit
        bound = float(rounds.tolerance.bound(guess, low_sd))
        quantile.soft_level = _first_soft_level(rounds.output, component, bound)
        quantiles.append(quantile)
    for _ in range(_MAX_ROUNDS):
        if active := [q for q in quantiles if not (q.done or q.failure)]:
            _round(rounds, active)
        if not active or rounds.halted:
            break
    if failed := [q for q in quantiles if q.failure or not (q.done or rounds.halted)]:
        text = failed[0].failure or f"the search for {failed[0].label} did not converge"
        rounds.leave_unsettled(text, len(failed))
    value, std_error, bias = np.array([(q.value, q.std_error, q.bias) for q in quantiles]).T.copy()
    return Estimates(grid.rising(value), std_error, bias, sd, sd_error)


def _round(rounds: Rounds, quantiles: list[_Quantile]) -> None:
    """Run the driver on the indicators at the present estimates, and update those."""
    components = np.array([quantile.component for quantile in quantiles])
    low, high = np.array([quantile.window for quantile in quantiles]).T.copy()
    windows = Windows(components, low, high, rounds.output.device)
    owners = np.array([i for i, q in enumerate(quantiles) for _ in q.thresholds])
    thresholds = rounds.tensor(np.concatenate([q.thresholds for q in quantiles]))
    atol, sd_tol = min(q.aim for q in quantiles), min(q.aim / q.unit for q in quantiles)
    softening = _softening(rounds, quantiles, atol)
    found = rounds.run(
        components[owners],
        lambda x: (x <= thresholds).double(),
        lambda column: f"the distribution function at {quantiles[owners[column]].label}",
        [thresholds.cpu().numpy(), low, high],
        windows,
        softening,
        atol=atol,
        sd_tol=sd_tol,
    )
    edges = np.searchsorted(owners, np.arange(len(quantiles) + 1))
    curves = windows.curves(rounds.kept, isinstance(rounds.output.problem, ChainProblem))
    for quantile, curve, a, b in zip(quantiles, curves, edges[:-1], edges[1:], strict=True):
        before = quantile.value, quantile.std_error, quantile.bias
        quantile.aim = max(atol, sd_tol * quantile.unit)
        doubts = [Doubt(*pair) for pair in zip(found.std_error[a:b], found.bias[a:b], strict=True)]
        if softening is not None:
            smoothed = found.value[a] - curve.at(quantile.value)
            curve, bias = curve.raised(smoothed), _SOFTENING_BIAS * abs(smoothed)
            doubts = [Doubt(doubt.std_error, doubt.bias + bias) for doubt in doubts]
        quantile.update(curve, found.value[a:b], doubts, rounds.tolerance)
        if softening is not None and bias > _SOFTENING_SHARE * quantile.aim:
            quantile.soft_level = softening.level + 1
        # A round that ran out of time may know less than the one before.
        error = math.hypot(quantile.std_error, quantile.bias)
        if rounds.halted and math.hypot(*before[1:]) < error:
            quantile.value, quantile.std_error, quantile.bias = before


def _softening(rounds: Rounds, quantiles: list[_Quantile], atol: float) -> Softening | None:
    """Return the smoothing that all of ``quantiles`` allow."""
    level = max(math.inf if q.is_atom else q.soft_level for q in quantiles)
    if math.isinf(level):
        return None
    widths = [_soft_width(rounds.output, q.component, q.probability) for q in quantiles]
    thresholds = rounds.tensor(np.array([quantile.value for quantile in quantiles]))
    return Softening(int(level), thresholds, rounds.tensor(np.array(widths)), math.ceil(1 / atol))


def _first_soft_level(output: Output, component: int, bound: float) -> float:
    """Return the level whose members differ by less than ``bound``; infinity if none is near."""
    if not (output.level and bound > 0) or output.concerns:
        return math.inf
    if (np.diff(output.samples[:, component]) == 0).sum() >= _TIES:
        return math.inf
    halvings = math.ceil(math.log2(max(output.distances[component] / bound, 1)))
    return output.level + halvings if halvings <= _MAX_HALVINGS else math.inf


def _soft_width(output: Output, component: int, probability: float) -> float:
    """Return a width over which the law near this quantile changes little."""
    normal, limit = NormalDist(), _LAST_SCORE - _CHORD
    score = min(max(normal.inv_cdf(probability), -limit), limit)
    ends = [normal.cdf(score - _CHORD), normal.cdf(score + _CHORD)]
    low, high = np.quantile(output.samples[:, component], ends)
    return float(_WIDTH * (high - low) / (2 * _CHORD))
