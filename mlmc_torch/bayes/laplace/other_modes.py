"""Look for modes besides the first, which chains started there would never visit."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import torch
from torch import Generator, Tensor

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.laplace.flat_tails import find_shelf
from mlmc_torch.bayes.laplace.mode import MAX_HESSIAN, Mode, nearest_mode
from mlmc_torch.bayes.laplace.mode_checks import NoModeError
from mlmc_torch.bayes.transforms.affine import DenseReference
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.runtime.deadline import OutOfTimeError, check_deadline
from mlmc_torch.runtime.streams import normal

Screen: TypeAlias = Callable[[Tensor], Tensor]

_SEARCH_ROWS = 512
_STARTS_PER_SCALE = 6
_ASCENT_STEPS = 24
_CANDIDATES = 4
# With this many modes in sight, there may be a heavier one out of sight, and the search widens.
_RUGGED = 3
_MANY_STARTS, _MANY_VALUES = 256, 2**11
# The heaviest of many modes is believed once this many scattered starts have reached it.
_WITNESSES = 3
_SEGMENT_POINTS = 24
# A mode matters if leaving it out would move a mean by this many standard deviations.
_NEGLIGIBLE = 1e-3
# Chains cross a valley deeper than this, in log density, too rarely to weigh its two sides.
_IMPASSABLE = 4.0

OWN_GAUSSIAN = "a model with a built-in Gaussian approximation"
LATE = Reason(
    Kind.OUT_OF_TIME,
    "max_seconds passed during the pilot, so the values and sds are only a rough guess",
)


@dataclass(frozen=True)
class Landscape:
    """The modes that matter, the heaviest first, and the deepest valley between it and another.

    ``doubts`` are reasons to think that the posterior has mass elsewhere, and ``notes`` say what
    was not looked for. ``late`` is true if time ran out.
    """

    modes: list[Mode]
    valley: float = 0.0
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    late: bool = False

    @classmethod
    def unsearched(cls, mode: Mode, case: str) -> "Landscape":
        """Return the one mode that is known, with a note that in this ``case`` none was sought."""
        note = (
            "the search for other modes and flat tails was not run; it is always skipped for "
            f"{case}"
        )
        return cls([mode], notes=(note,), late=mode.rough)

    @property
    def concerns(self) -> tuple[Reason, ...]:
        """Why coupled chains cannot be relied on here, if so."""
        if self.late:
            return (LATE,)
        several = (
            f"the posterior has several modes ({len(self.modes)} found), and the log density drops "
            f"by {self.valley:.3g} between them. Chains seldom cross from one to another, and "
            "coupled chains do not contract, so the estimate describes only one mode. If the modes "
            "mirror each other, remove the symmetry with a constraint"
        )
        texts = self.doubts if self.valley <= _IMPASSABLE else (several,)
        return tuple(Reason(Kind.MASS_ELSEWHERE, text) for text in texts)


def search_modes(
    density: LogDensity, first: Mode, generator: Generator, screen: Screen | None = None
) -> Landscape:
    """Climb from scattered starts, and keep the distinct modes that hold any mass.

    ``screen`` gets the summits that lie behind a valley, and says which are worth a look.
    """
    if density.concave or first.rough:
        return Landscape([first], late=first.rough)
    try:
        density = density.in_float64() if first.in_float64 else density
        return _search(density, first, generator, screen)
    except OutOfTimeError:
        return Landscape([first], late=True)


def _search(
    density: LogDensity, first: Mode, generator: Generator, screen: Screen | None
) -> Landscape:
    if not isinstance(first.reference, DenseReference):
        return Landscape.unsearched(first, f"more than {MAX_HESSIAN:,} parameters")
    part = density.subset(_SEARCH_ROWS, generator)
    ends = _summits(density, part, first, _STARTS_PER_SCALE, generator)
    if screen and len(ends) and len(ends := ends[valleys(part, first.reference.mean, ends) > 0.5]):
        ends = ends[screen(ends)]
    modes = _examine(density, part, [first], ends, generator)
    if screen and len(modes) > 1:
        apart = screen(torch.stack([mode.reference.mean for mode in modes[1:]])).tolist()
        modes = [first, *itertools.compress(modes[1:], apart)]
    landscape = _weigh(density, modes)
    if len(modes) >= _RUGGED and not landscape.concerns:
        landscape = _search_widely(density, part, modes, generator)
    if landscape.concerns:
        return landscape
    reference = landscape.modes[0].reference
    assert isinstance(reference, DenseReference)
    shelf = find_shelf(density, part, reference, partial(_ascend, part))
    if shelf is None:
        return landscape
    name = density.model.space.layout.label(shelf.axis, lone="params")
    doubt = (
        f"the posterior of {name} has a low, wide shelf (a flat tail) about {shelf.distance:.0f} "
        f"standard deviations from its mode, with roughly {shelf.mass:.1g} of the mass, which "
        "chains seldom reach. The data hardly bound this parameter on that side: give it a prior "
        "with a lighter tail"
    )
    return replace(landscape, doubts=(doubt,))


def _search_widely(
    density: LogDensity, part: LogDensity, modes: list[Mode], generator: Generator
) -> Landscape:
    """Climb from many more starts, and doubt a heaviest mode that few of them reach."""
    count = min(max(_MANY_VALUES // density.dimension, 4 * _STARTS_PER_SCALE), _MANY_STARTS)
    modes = sorted(modes, key=_log_mass, reverse=True)
    ends = _summits(density, part, modes[0], count, generator)[:_MANY_STARTS]
    landscape = _weigh(density, _examine(density, part, modes, ends, generator))
    if (valleys(part, landscape.modes[0].reference.mean, ends) <= 0.5).sum() >= _WITNESSES:
        return landscape
    doubt = (
        "the posterior has many modes, and the best was reached from so few starts that one with "
        "more mass may have been missed. Narrow the prior, or constrain the parameters"
    )
    return replace(landscape, doubts=(doubt,))


def _summits(
    density: LogDensity, part: LogDensity, mode: Mode, count: int, generator: Generator
) -> Tensor:
    """Return where climbs from ``count`` starts at each scale end, the highest first."""
    ends = _ascend(part, *_starts(density, mode, count, generator))
    heights = part.value(ends)
    return ends[heights.argsort(descending=True)[: int(heights.isfinite().sum())]]


def _examine(
    density: LogDensity, part: LogDensity, modes: list[Mode], ends: Tensor, generator: Generator
) -> list[Mode]:
    """Return ``modes`` and the new ones at the highest of ``ends``."""
    first, modes, known = modes[0].reference, list(modes), modes[0].reference.mean
    for _ in range(_CANDIDATES):
        if len(ends):
            ends = ends[valleys(part, known, ends) > 0.5]
        if not len(ends):
            break
        known, ends = ends[0], ends[1:]
        try:
            found = nearest_mode(density, known, generator)
        except NoModeError:
            # Spikes and funnel necks are no modes, and hold next to no mass.
            continue
        except ValueError:
            # What cannot be examined must not be dismissed: give it the first mode's width.
            assert isinstance(first, DenseReference)
            found = Mode(DenseReference(known, first.scale), float(density.value(known[None])))
        if all(_separation(mode, found) > 0.5 for mode in modes):
            modes.append(found)
    return modes


def _starts(
    density: LogDensity, mode: Mode, count: int, generator: Generator
) -> tuple[Tensor, Tensor]:
    """Return starts around init, around the mode and among its mirror images, with step sizes."""
    init, peak, sd = density.model.start, mode.reference.mean, mode.reference.sd
    unit, size = torch.ones_like(sd), peak.abs() + sd
    clouds = [(init, unit), (init, 4 * unit), (init, 2 * size), (peak, 5 * sd), (peak, 30 * sd)]
    shape = (count, len(peak))
    starts = [centre + spread * normal(shape, peak, generator) for centre, spread in clouds]
    signs = normal(shape, peak, generator).sign()
    starts += [signs * peak, -peak[None], 2 * init[None] - peak]
    x = torch.cat(starts)
    return x, 0.05 * (x - peak).abs() + 0.5 * sd


def _ascend(density: LogDensity, x: Tensor, steps: Tensor) -> Tensor:
    """Climb by Rprop, which follows signs alone and so needs no scale and ignores overflow."""
    previous = torch.zeros_like(x)
    for _ in range(_ASCENT_STEPS):
        check_deadline()
        signs = density.gradient(x).nan_to_num().sign()
        agreement = signs * previous
        steps = steps * torch.where(agreement < 0, 0.5, 1 + 0.3 * agreement)
        x, previous = x + steps * signs, signs
    return x


def valleys(density: LogDensity, origin: Tensor, ends: Tensor) -> Tensor:
    """Return the depth of the deepest dip on the segment from ``origin`` to each of ``ends``."""
    shares = torch.linspace(0, 1, _SEGMENT_POINTS).to(origin)[:, None]
    points = torch.lerp(origin, ends[:, None], shares)
    values = density.value(points.flatten(0, 1)).view(len(ends), -1)
    rim = torch.minimum(values.cummax(1).values, values.flip(1).cummax(1).values.flip(1))
    rounding = 100 * density.epsilon * rim.abs()
    return (rim - values - rounding).nan_to_num(0.0, math.inf).max(1).values


def _separation(mode: Mode, other: Mode) -> float:
    return float(mode.reference.inverse(other.reference.mean[None]).norm())


def _log_mass(mode: Mode) -> float:
    assert isinstance(mode.reference, DenseReference)
    return mode.value + float(torch.linalg.slogdet(mode.reference.scale.double()).logabsdet)


def _weigh(density: LogDensity, modes: list[Mode]) -> Landscape:
    if len(modes) == 1:
        return Landscape(modes)
    main, *rest = sorted(modes, key=_log_mass, reverse=True)
    rest = [
        mode
        for mode in rest
        if math.exp(_log_mass(mode) - _log_mass(main)) * _separation(main, mode) > _NEGLIGIBLE
    ]
    if not rest:
        return Landscape([main])
    peaks = torch.stack([mode.reference.mean for mode in rest])
    return Landscape([main, *rest], float(valleys(density, main.reference.mean, peaks).max()))
