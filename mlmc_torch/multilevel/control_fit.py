"""The pilot of control variates: a few samples of the first levels, and what they suggest."""

import math
from contextlib import suppress

import numpy as np
import torch
from numpy.typing import NDArray

from mlmc_torch.multilevel.drawing.values import first_member, flat_members
from mlmc_torch.multilevel.problem import LevelSample, Problem
from mlmc_torch.multilevel.stats.assessment import declared_bias
from mlmc_torch.multilevel.stats.ledger import add_counts
from mlmc_torch.multilevel.stats.moments import Array, ratio
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.layout import Layout, Tree
from mlmc_torch.runtime.streams import Streams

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


class Pilot:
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
