"""An expectation of a function of a conditional expectation, by nested simulation."""

import itertools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.problem import LevelSample, Piloted, Problem, Setup
from mlmc_torch.runtime import arguments
from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.layout import Layout, Named, Tree, as_tree, leaves
from mlmc_torch.runtime.streams import Streams

_CHUNK_SAMPLES = 2**18
_PILOT_ROWS, _PILOT_MOST = 192, 2**11
# Two means of one outer sample agree this well once their noise is about as large as their spread.
_AGREEMENT = 0.4
_UNRESOLVED = (
    "the inner means were still mostly noise at the end of the pilot. If they do depend on Y, the "
    "bias may be larger than it looks: raise inner_samples"
)


class _Verdict(IntEnum):
    """How much the inner means of one size say about Y."""

    UNMOVED = 0
    NOISY = 1
    RESOLVED = 2
    EXACT = 3


class NestedExpectation(Piloted):
    """``E f(E[X | Y])``, where the inner expectation is itself a mean of samples.

    Level l averages ``inner_samples × 2^l`` values of X for each Y. Its coarse value is the mean of
    f over the two halves of them, so the variance falls like ``4^−l`` for a smooth f, and like
    ``2^(−1.5 l)`` at a kink. Costs count the values of X.

    Args:
        outer: ``(n, generator) -> (n, ...)``, independent values of Y. They go to ``inner`` as
            they are, so a tuple or a dict works too.
        inner: ``(y, m, generator) -> (n, m, ...)``, or a dict of such tensors: m independent values
            of X for each row of ``y``.
        function: f. It takes the inner means, ``(n, ...)``, and returns a tensor ``(n, ...)`` or a
            dict of them. If it needs Y as well, let ``inner`` return that beside X.
        inner_samples: How many values of X level 0 averages. A pilot raises it if X is noisy.
        device: Where the generator lives.
    """

    def __init__(
        self,
        outer: Callable[[int, Generator], Any],
        inner: Callable[[Any, int, Generator], Tree],
        function: Callable[[Any], Tree],
        *,
        inner_samples: int = 1,
        device: torch.device | str = "cpu",
    ) -> None:
        arguments.function("outer", outer, "(n, generator) -> (n, ...)")
        arguments.function("inner", inner, "(y, m, generator) -> (n, m)")
        arguments.function("function", function, "(means) -> (n, ...)")
        self.outer, self.inner, self.function = outer, inner, function
        self.inner_samples = arguments.integer("inner_samples", inner_samples)
        self.device = torch.device(device)

    def prepare(self, streams: Streams) -> Problem:
        """Find how many inner samples make the means depend more on Y than on sampling noise.

        With fewer, corrections can be small and still growing, and so say nothing of the bias.
        Level 0 has enough samples for at least one component of X. The bias is estimated only from
        the level that has enough for all.
        """
        verdicts, cost = [], 0.0
        for level in itertools.count():
            size, generator = self.inner_samples << level, streams.generator(self.device, level)
            verdicts.append(_judged(*self._means(_PILOT_ROWS, 2 * size, 2, generator)))
            cost += _PILOT_ROWS * 2 * size
            if size >= _PILOT_MOST or (verdicts[-1] >= _Verdict.RESOLVED).all():
                break
        table = torch.stack(verdicts)
        # A component that has not moved in all those samples is a constant, and not a rare event.
        noisy = (table[-1] == _Verdict.NOISY) | (table[-1] == _Verdict.RESOLVED)
        needed = (table[:, noisy] < _Verdict.RESOLVED).cumprod(0).sum(0).clamp(max=level).tolist()
        start, size = min(needed, default=0), self.inner_samples << min(needed, default=0)
        levels = _NestedLevels(self, size, first_refinement=1 + max(needed, default=0) - start)
        notes = (_UNRESOLVED,) * bool((table[-1] == _Verdict.NOISY).any())
        levels.setup, levels.device = Setup({"inner_samples": size}, notes, cost=cost), self.device
        levels.weak_order, levels.max_level = self.weak_order or 1.0, max(2, self.max_level - start)
        levels.thread_safe, levels.warmup_samples = self.thread_safe, self.warmup_samples
        return levels

    def _means(self, n: int, m: int, parts: int, generator: Generator) -> list[Named]:
        """Draw ``n`` values of Y, and return the means of equal parts of m values of X for each."""
        y = self.outer(n, generator)
        if isinstance(y, Tensor) and y.shape[:1] != (n,):
            raise ValueError(
                f"outer(n, generator) must return one row for each of its n = {n} samples, "
                f"got shape {tuple(y.shape)}"
            )
        check_deadline()
        means = {}
        for name, x in leaves(self.inner(y, m, generator), "what inner returns").items():
            if x.shape[:2] != (n, m):
                raise ValueError(
                    f"inner(y, m, generator) must return m samples for each row of y, shape (n, m) "
                    f"or (n, m, ...). With n = {n} and m = {m}, got shape {tuple(x.shape)}"
                    + ("" if name is None else f" under {name!r}")
                )
            x = x if x.is_floating_point() else x.to(torch.get_default_dtype())
            means[name] = x.unflatten(1, (parts, m // parts)).mean(2)
        return [{name: x[:, part] for name, x in means.items()} for part in range(parts)]


def _judged(first: Named, second: Named) -> Tensor:
    """Return each component's `_Verdict`, from two independent means for each Y."""
    layout = Layout.of(first, 1)
    a, b = (layout.flatten(half, (_PILOT_ROWS,)).cpu().double() for half in (first, second))
    ranks = torch.stack([_ranks(a), _ranks(b)])
    ranks -= ranks.mean(1, keepdim=True)
    correlation = ranks.prod(0).sum(0) / ranks.norm(dim=1).prod(0)
    verdicts = torch.where(correlation >= _AGREEMENT, _Verdict.RESOLVED, _Verdict.NOISY)
    # What is not finite is reported by the levels, with their remedy.
    verdicts[(a == b).all(0) | ~(a + b).isfinite().all(0)] = _Verdict.EXACT
    verdicts[((a == b) & (a == a[0]) & a.isfinite()).all(0)] = _Verdict.UNMOVED
    return verdicts


def _ranks(values: Tensor) -> Tensor:
    """Rank each column. Equal values share a rank."""
    columns = values.T.contiguous()
    return torch.searchsorted(columns.sort().values, columns).T.double()


@dataclass
class _NestedLevels(Problem):
    nested: NestedExpectation
    inner_samples: int
    first_refinement: int

    may_skip_levels = True
    divergence_remedy = (
        "Check that function is finite at the mean of a few inner samples, or raise inner_samples."
    )

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        if not level:
            return self.sample_single(level, n, generator)
        first, second = self.nested._means(n, self._size(level), 2, generator)
        whole = {name: (first[name] + second[name]) / 2 for name in first}
        fine, *coarse = (self.nested.function(as_tree(means)) for means in (whole, first, second))
        return LevelSample(fine, tuple(coarse), self._size(level))

    def sample_single(self, level: int, n: int, generator: Generator) -> LevelSample:
        (means,) = self.nested._means(n, self._size(level), 1, generator)
        return LevelSample(self.nested.function(as_tree(means)), None, self._size(level))

    def chunk_size(self, level: int) -> int:
        return max(1, min(2**16, _CHUNK_SAMPLES // self._size(level)))

    def describe(self, level: int) -> Mapping[str, float]:
        return {"inner_samples": self._size(level)}

    def _size(self, level: int) -> int:
        return self.inner_samples << level
