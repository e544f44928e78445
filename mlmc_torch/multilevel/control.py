"""Control variates: take from a quantity the noise that it shares with others of known mean."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.control_fit import Pilot
from mlmc_torch.multilevel.problem import LevelSample, Piloted, Problem
from mlmc_torch.multilevel.stats.ledger import add_counts
from mlmc_torch.runtime.layout import Layout, leaves
from mlmc_torch.runtime.persistence.pilot_log import MismatchError, remembered
from mlmc_torch.runtime.streams import Streams

_PROBLEM_STREAMS, _PILOT_STREAMS = 0, 1
_SHOWN = 6
_LAYOUTS = ("targets", "controls")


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
            lambda: _Adjustment.fit(Pilot(problem, streams.branch(_PILOT_STREAMS)), self.means),
            _Adjustment.pack,
            lambda plain: _Adjustment.unpack(plain, self.means),
        )
        return _Controlled(problem, adjustment)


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
    def fit(cls, pilot: Pilot, means: dict[str, Tensor]) -> "_Adjustment":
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
