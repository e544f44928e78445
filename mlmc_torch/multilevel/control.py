"""Control variates: take from a quantity the noise that it shares with others of known mean."""

import itertools
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Generator, Tensor

from mlmc_torch.multilevel.drawing.values import first_member, flat_members
from mlmc_torch.multilevel.problem import LevelSample, Piloted, Problem
from mlmc_torch.multilevel.stats.assessment import declared_bias
from mlmc_torch.multilevel.stats.ledger import add_counts
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.layout import Layout, Tree, leaves
from mlmc_torch.runtime.persistence.pilot_log import MismatchError, remembered
from mlmc_torch.runtime.streams import Streams

_PROBLEM_STREAMS, _PILOT_STREAMS = 0, 1
_SHOWN = 6
_LAYOUTS = ("targets", "controls")
# The pilot's samples of level 0 and of the others, in units of `Problem.warmup_samples`.
_BASE_SAMPLES, _PAIRS = 32, 4
_REWEIGHTINGS = 8
# A fit that leaves less than this share of the variance has probably not met the rare paths on
# which it fails. Its coefficients are shrunk, which leaves noise enough for the run to meet them.
_PERFECT, _SHRINKAGE = 1e-6, 15 / 16
# A fit must leave less than this share of sqrt(cost). A weaker one is mostly chance, and would hide
# from the driver that a quantity is a rare event.
_WORTHWHILE = 0.95
# A stated mean may lie this many standard errors, and times the last two corrections, away.
_DEVIATIONS, _TAIL = 5.0, 3.0


class ControlVariates(Piloted):
    """The expectation of ``f − λ (g − E[g])``, which is that of ``f`` but can be far less noisy.

    The problem's quantity is a dict. The entries named in ``means`` are the controls g, and the
    result holds the others. A pilot chooses λ for each component, to make the whole run cheapest.

    All levels use one λ and the exact ``E[g]``, so the corrections include those of the controls,
    and ``error`` covers their discretisation too. ``sd`` and ``sd_tol`` refer to the controlled
    quantity: give ``atol`` or ``rtol``.

    Args:
        problem: Any problem.
        means: The exact expectation of each control: a number, or an array of its shape.
    """

    keeps_law = False

    def __init__(self, problem: Problem, means: Mapping[str, Any]) -> None:
        if not isinstance(problem, Problem):
            raise TypeError(f"problem must be a Problem, got {type(problem).__name__}")
        if not isinstance(means, Mapping) or not means:
            raise TypeError(
                "means must be a dict from the names of the controls to their expectations, such "
                f"as {{'stock': 100.0}}, got {means!r}"
            )
        self.problem, self.device, self.thread_safe = problem, problem.device, problem.thread_safe
        self.means = {name: _as_mean(name, mean) for name, mean in means.items()}
        if isinstance(problem.true_value, dict):
            self.true_value = {k: v for k, v in problem.true_value.items() if k not in means}

    def prepare(self, streams: Streams) -> Problem:
        """Run the problem's own pilot, then fit the coefficients on separate samples."""
        problem = self.problem.prepare(streams.branch(_PROBLEM_STREAMS))
        adjustment = remembered(
            "controls",
            streams.generator(problem.device),
            lambda: _Adjustment.fit(_Pilot(problem, streams.branch(_PILOT_STREAMS)), self.means),
            _Adjustment.pack,
            lambda plain: _Adjustment.unpack(plain, self.means),
        )
        return _Controlled(problem, adjustment)


class _Pilot:
    """Samples of the levels that every run reaches. Paths that diverge are the run's to report.

    Attributes:
        layout: The form of the quantity.
        device: Where its values lie.
        sd: Its sd on the finest level sampled, ``(components,)``.
        terms: Level 0's values and the others' corrections, each ``(n, components)``.
        costs: The work for one sample of each.
        cost: All the work.
        counts: The problem's own tallies.
    """

    def __init__(self, problem: Problem, streams: Streams) -> None:
        self.problem, self.streams = problem, streams
        self.terms, self.costs = list[Array](), list[float]()
        self.cost, self.counts = 0.0, dict[str, float]()
        samples = self._draw(0, _BASE_SAMPLES)
        named = first_member(samples[0].fine)
        self.layout, self.device = Layout.of(named, 1), next(iter(named.values())).device
        self.sd = np.zeros(self.layout.size)
        last, level = min(problem.first_refinement + 1, problem.max_level), 0
        with suppress(DivergenceError):
            while self._add(samples) and (level := level + 1) <= last:
                samples = self._draw(level, _PAIRS)

    def _draw(self, level: int, warmups: int) -> list[LevelSample]:
        problem, n = self.problem, warmups * self.problem.warmup_samples
        chunks = math.ceil(n / problem.chunk_size(level))
        generators = (self.streams.generator(problem.device, level, i) for i in range(chunks))
        return [problem.sample_level(level, (n + i) // chunks, g) for i, g in enumerate(generators)]

    def _add(self, samples: list[LevelSample]) -> bool:
        """Enter the chunks of the next level, unless they are not finite."""
        fine = [self._members(sample.fine) for sample in samples]
        term = np.concatenate([members.mean(0) for members in fine])
        if self.terms:
            term -= np.concatenate([self._members(sample.coarse).mean(0) for sample in samples])
        work = [s.cost * (1 if s.exact else f.shape[1]) for s, f in zip(samples, fine, strict=True)]
        self.cost += sum(work)
        self.counts = add_counts(self.counts, *(sample.counts for sample in samples))
        if not np.isfinite(term).all():
            return False
        self.terms.append(term)
        self.costs.append(sum(work) / len(term))
        self.sd = np.concatenate([members[0] for members in fine]).std(0)
        return True

    def coefficients(self, is_control: NDArray[np.bool_]) -> Array:
        """Return the λ, ``(controls, targets)``, that minimise ``Σ sqrt(variance × cost)``.

        That is least squares with a weight for each level, which depends on what the fit leaves.
        """
        slopes = np.zeros((is_control.sum(), (~is_control).sum()))
        if not self.terms:
            return slopes
        # Taking the first row off first makes a constant exactly zero.
        centred = [(t - t[0] - (t - t[0]).mean(0)) / math.sqrt(len(t)) for t in self.terms]
        scale = np.sqrt(sum((term**2).sum(0) for term in centred))
        f, g = ([ratio(t, scale)[:, part] for t in centred] for part in (~is_control, is_control))
        grams = np.stack([x.T @ x for x in g])
        products = np.stack([x.T @ y for x, y in zip(g, f, strict=True)])

        def left(slopes: Array) -> Array:
            return np.stack([((y - x @ slopes) ** 2).sum(0) for x, y in zip(g, f, strict=True)])

        for _ in range(_REWEIGHTINGS):
            weights = np.sqrt(np.array(self.costs)[:, None] / (left(slopes) + _PERFECT**2))
            inverses = np.linalg.pinv(np.einsum("lt,lij->tij", weights, grams), 1e-10, True)
            slopes = np.einsum("tij,tj->it", inverses, np.einsum("lt,ljt->tj", weights, products))
        after, before, roots = left(slopes), left(0 * slopes), np.sqrt(self.costs)
        slopes *= np.where(after[0] < _PERFECT * before[0], _SHRINKAGE, 1)
        slopes *= roots @ np.sqrt(after) < _WORTHWHILE * (roots @ np.sqrt(before))
        return ratio(slopes * scale[~is_control], scale[is_control, None])

    def warmup(self, components: NDArray[np.intp]) -> int:
        """Return the kurtosis of these components on level 0: 1 over the chance of a rare value."""
        if not len(components):
            return 0
        values = self.terms[0][:, components]
        squares = (values - values.mean(0)) ** 2
        return math.ceil(ratio((squares**2).mean(0), squares.mean(0) ** 2).max())

    def estimate(self) -> tuple[Array, Array]:
        """Return a rough expectation of each component, and how far off it could be."""
        if len(self.terms) <= self.problem.first_refinement + 1:
            return np.zeros_like(self.sd), np.full_like(self.sd, math.inf)
        means = np.array([term.mean(0) for term in self.terms])
        noise = np.sqrt(sum(term.var(0) / len(term) for term in self.terms))
        # The variance of a rare jump is no guide to how many more there might have been.
        jumps = sum(np.ptp(term, axis=0) / len(term) for term in self.terms)
        bias = _TAIL * np.abs(means[-2:]).sum(0)
        bias += declared_bias(self.problem, len(means) - 1, self.sd)
        slack = _DEVIATIONS * (noise + jumps) + bias + 1e-5 * np.abs(means[0])
        return means.sum(0), np.where(jumps > 0, slack, math.inf)

    def _members(self, values: Tree | tuple[Tree, ...] | None) -> Array:
        """Return one side of a sample as ``(members, n, components)``."""
        return torch.stack(flat_members(values, None, self.layout)).cpu().numpy()


@dataclass(frozen=True)
class _Adjustment:
    """What the pilot found.

    Attributes:
        targets: The layout of the entries that are estimated.
        controls: That of the others.
        is_control: Which components of the problem's own quantity are controls.
        means: The controls' expectations, ``(controls,)``.
        coefficients: ``(controls, targets)``.
        sd: The sd of each of the problem's own components.
        warmup: The first samples of a level that will show the rare values which the pilot saw.
        cost: The pilot's work.
        counts: The pilot's tallies.
        concerns: The means that the pilot contradicts.
    """

    targets: Layout
    controls: Layout
    is_control: Tensor
    means: Tensor
    coefficients: Tensor
    sd: Tensor
    warmup: int
    cost: float
    counts: Mapping[str, float]
    concerns: tuple[str, ...]

    @classmethod
    def fit(cls, pilot: _Pilot, means: dict[str, Tensor]) -> "_Adjustment":
        targets, controls = _divide(pilot.layout, means)
        is_control = np.repeat([name in means for name in pilot.layout.shapes], pilot.layout.sizes)
        known = controls.flatten({k: means[str(k)].expand(s) for k, s in controls.shapes.items()})
        found, slack = (part[is_control] for part in pilot.estimate())
        concerns = tuple(
            f"the control {controls.label(i)} averages {found[i]:.5g} in the pilot, too far from "
            f"its stated mean {known[i]:.5g}; correct that mean"
            for i in np.flatnonzero(np.abs(found - known.numpy()) > slack)[:1]
        )
        coefficients = pilot.coefficients(is_control)
        return cls(
            targets,
            controls,
            torch.from_numpy(is_control),
            known.to(pilot.device),
            torch.from_numpy(coefficients).to(pilot.device),
            torch.from_numpy(pilot.sd),
            pilot.warmup(np.flatnonzero(~is_control)[coefficients.any(0)]),
            pilot.cost,
            pilot.counts,
            concerns,
        )

    def pack(self) -> dict[str, Any]:
        """Return the fields as plain data."""
        return vars(self) | {name: list(vars(self)[name].shapes.items()) for name in _LAYOUTS}

    @classmethod
    def unpack(cls, plain: dict[str, Any], means: dict[str, Tensor]) -> "_Adjustment":
        """Undo `pack`, unless the user now states other ``means``."""
        layouts = {name: Layout(dict(plain[name])) for name in _LAYOUTS}
        found = cls(**plain | layouts | {name: plain[name].cpu() for name in ("is_control", "sd")})
        stated = found.controls.split(found.means.cpu())
        if stated.keys() != means.keys() or any((stated[k] != means[k]).any() for k in means):
            raise MismatchError("problem")
        return found

    def apply(self, values: Any) -> Any:
        """Return the controlled form of one side of a `LevelSample`."""
        if values is None or isinstance(values, tuple):
            return values and tuple(map(self.apply, values))
        named = leaves(values, "the quantity")
        batch = (len(next(iter(named.values()))),)
        # A large mean would lose digits in the quantity's own dtype.
        controls = self.controls.flatten(
            {k: named[k].double() for k in self.controls.shapes}, batch
        )
        shifts = self.targets.split((controls - self.means) @ self.coefficients)
        return {name: _shifted(named[name], shift) for name, shift in shifts.items()}

    def inherit(self, bounds: Tensor) -> Tensor:
        """Turn a bound on each of the problem's own components into one on each target."""
        inherited = bounds[self.is_control, None] * self.coefficients.abs().cpu()
        return bounds[~self.is_control] + inherited.nansum(0)

    def settings(self) -> dict[str, float]:
        """Name the first few coefficients."""
        pairs = itertools.product(range(self.targets.size), range(self.controls.size))
        return {
            f"{self.targets.label(j)} per {self.controls.label(i)}": float(self.coefficients[i, j])
            for j, i in itertools.islice(pairs, _SHOWN)
        }


class _Controlled(Problem):
    """A prepared problem whose values are adjusted."""

    def __init__(self, problem: Problem, adjustment: _Adjustment) -> None:
        for name in Problem.__annotations__.keys() - {"true_value"}:
            setattr(self, name, getattr(problem, name))
        self.problem, self.adjustment, setup = problem, adjustment, problem.setup
        self.sharpens_sd = self.keeps_law = False
        if problem.smoothed_jumps is not None:
            self.smoothed_jumps = adjustment.inherit(problem.smoothed_jumps)
        self.warmup_samples = max(problem.warmup_samples, adjustment.warmup)
        self.setup = replace(
            setup,
            settings={**setup.settings, **adjustment.settings()},
            concerns=(*setup.concerns, *adjustment.concerns),
            cost=setup.cost + adjustment.cost,
            counts=add_counts(setup.counts, adjustment.counts),
        )

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        return self._adjusted(self.problem.sample_level(level, n, generator))

    def sample_single(self, level: int, n: int, generator: Generator) -> LevelSample:
        return self._adjusted(self.problem.sample_single(level, n, generator))

    def extra_bias(self, level: int, sd: Tensor) -> Tensor:
        """Add to each target's own bound those of the controls, times their coefficients."""
        adjustment, is_control = self.adjustment, self.adjustment.is_control
        whole = adjustment.sd.clone()
        whole[~is_control] = whole[~is_control].maximum(sd)
        return adjustment.inherit(self.problem.extra_bias(level, whole))

    def after_divergence(self) -> Problem | None:
        if (safer := self.problem.after_divergence()) is None:
            return None
        # The driver has entered earlier restarts' work in this setup, not in the problem's own.
        restarted = _Controlled(safer, self.adjustment)
        restarted.setup = replace(restarted.setup, cost=max(restarted.setup.cost, self.setup.cost))
        return restarted

    def _rough_guess(self, generator: Generator) -> LevelSample | None:
        guess = self.problem._rough_guess(generator)
        return guess and self._adjusted(guess)

    def chunk_size(self, level: int) -> int:
        return self.problem.chunk_size(level)

    def runs_on_threads(self, level: int, n: int) -> bool:
        return self.problem.runs_on_threads(level, n)

    def roundings(self, level: int) -> int:
        return self.problem.roundings(level)

    def describe(self, level: int) -> Mapping[str, float]:
        return self.problem.describe(level)

    def sobol_path_steps(self, level: int) -> int:
        return self.problem.sobol_path_steps(level)

    def _adjusted(self, sample: LevelSample) -> LevelSample:
        apply = self.adjustment.apply
        return replace(sample, fine=apply(sample.fine), coarse=apply(sample.coarse))


def _shifted(values: Tensor, shift: Tensor) -> Tensor:
    dtype = values.dtype if values.is_floating_point() else torch.get_default_dtype()
    return (values.double() - shift).to(dtype)


def _as_mean(name: str, mean: Any) -> Tensor:
    try:
        value = torch.as_tensor(mean, dtype=torch.float64, device="cpu").detach()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"the mean of {name!r} must be a number or an array, got {mean!r}"
        ) from error
    if not value.isfinite().all():
        raise ValueError(f"the mean of {name!r} must be finite, got {mean!r}")
    return value


def _divide(layout: Layout, means: dict[str, Tensor]) -> tuple[Layout, Layout]:
    """Return the layouts of the targets and of the controls."""
    shapes = layout.shapes
    if None in shapes or not means.keys() < shapes.keys():
        got = "one tensor" if None in shapes else f"the entries {list(shapes)}"
        raise ValueError(
            f"the quantity must be a dict with the controls {list(means)} and at least one entry "
            f"to estimate, got {got}"
        )
    for name, mean in means.items():
        if mean.shape not in ((), shapes[name]):
            raise ValueError(
                f"the mean of {name!r} must be a number or have the control's shape "
                f"{shapes[name]}, got {tuple(mean.shape)}"
            )
    return (
        Layout({name: shape for name, shape in shapes.items() if name not in means}),
        Layout({name: shape for name, shape in shapes.items() if name in means}),
    )
