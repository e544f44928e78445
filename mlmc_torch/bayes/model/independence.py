"""Find out whether a row's likelihood depends on the other rows that it is given with."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import torch
from torch import Tensor

from mlmc_torch.bayes.model.batching.precision import InFloat64, widened
from mlmc_torch.bayes.model.batching.vectorise import FAILURES, without_validation
from mlmc_torch.bayes.model.spec import ModelSpec

Batch: TypeAlias = tuple[Tensor, ...]
# Makes several batches' row numbers from those of one.
Regrouping: TypeAlias = Callable[[Tensor], list[Tensor]]

_SAMPLED_ROWS = 512
# Zeros in the start could hide any dependence, so the first of these distances that works is used.
_DISTANCES = 0.5, 1e-2, 1e-4, 0.0
_TOLERANCE = {torch.float32: 1e-4, torch.float64: 1e-6}

WHOLE = "log_likelihood only works on all rows at once"
DEPENDENT = "log_likelihood of a row depends on other rows"


def obstacle_to_minibatches(model: ModelSpec, stride: int) -> str | None:
    """Return why rows cannot be taken apart, if so. A call gets at most about ``stride`` rows.

    A sample of rows is tried at three values of the parameters, and then every row at one.
    """
    size, start = model.data.size, model.start
    step = math.ceil(size / max(min(_SAMPLED_ROWS, stride), 4))
    sample = model.data.take(torch.arange(0, size, step, device=start.device))
    with without_validation():
        trials = _trials(model, sample)
        if not trials:
            return WHOLE
        trials[0].require_determinism(sample)
        blocks = _blocks(model, stride) if step > 1 else ()
        try:
            depends = any(trial.changes(sample, _scattered) for trial in trials) or any(
                trials[0].changes(block, _interleaved) for block in blocks
            )
        except _AveragedError:
            raise
        except FAILURES:
            return WHOLE
    return DEPENDENT if depends else None


class _AveragedError(ValueError):
    """The likelihood divides by the number of rows that it is given."""


@dataclass(frozen=True)
class _Trial:
    """The likelihood at the unconstrained point ``x``."""

    model: ModelSpec
    x: Tensor

    def __call__(self, batch: Batch) -> Tensor:
        values = self.model.log_likelihood(self.model.space.constrain(self.x), *batch)
        return values.reshape(len(batch[0]))

    def require_determinism(self, batch: Batch) -> None:
        """Refuse a likelihood that draws random numbers."""
        if not self._repeats(batch, lambda rows: [rows]):
            raise ValueError(
                "log_likelihood gave two different values for the same input. It must be "
                "deterministic: put any module with dropout in evaluation mode with .eval()"
            )

    def changes(self, batch: Batch, regroup: Regrouping) -> bool:
        """Whether any row's value changes when the rows are regrouped."""
        if self._repeats(batch, regroup):
            return False
        if self._repeats(batch, regroup, power=1):
            raise _AveragedError(
                "log_likelihood divides by the batch size. Return each row's own log density: "
                "the library does the scaling"
            )
        return True

    def _repeats(self, batch: Batch, regroup: Regrouping, power: int = 0) -> bool:
        """Compare values, times the batch size to ``power``. In float64, rounding is no change."""
        if self._agrees(batch, regroup, power):
            return True
        if self.x.dtype == torch.float64:
            return False
        with InFloat64():
            return _Trial(self.model, self.x.double())._agrees(widened(batch), regroup, power)

    def _agrees(self, batch: Batch, regroup: Regrouping, power: int) -> bool:
        whole, tolerance = self(batch), _TOLERANCE[self.x.dtype]
        for rows in regroup(torch.arange(len(whole), device=self.x.device)):
            part = self(tuple(array.index_select(0, rows) for array in batch))
            part, expected = part * (len(rows) / len(whole)) ** power, whole.index_select(0, rows)
            if not torch.allclose(part, expected.to(part), tolerance, tolerance / 10, True):
                return False
        return True


def _interleaved(rows: Tensor) -> list[Tensor]:
    """Part every row from its neighbours, and reverse the order."""
    return [rows[side::2].flip(0) for side in (0, 1)]


def _scattered(rows: Tensor) -> list[Tensor]:
    """Also try a small batch with a row twice in it, as a minibatch may be."""
    return [*_interleaved(rows), rows[[len(rows) // 3, -1, len(rows) // 3]]]


def _trials(model: ModelSpec, sample: Batch) -> list[_Trial]:
    """Return the likelihood on both sides of the start, and close to it, where that is finite."""
    reach = min(4 / math.sqrt(len(model.start)), 1)
    for distance in _DISTANCES:
        trials = (_Trial(model, model.beside_start(k * reach * distance)) for k in (1, -1, 0.02))
        if _is_finite(first := next(trials), sample):
            return [first, *(trial for trial in trials if _is_finite(trial, sample))]
    return []


def _is_finite(trial: _Trial, batch: Batch) -> bool:
    try:
        return bool(trial(batch).isfinite().all())
    except FAILURES:
        return False


def _blocks(model: ModelSpec, stride: int) -> Iterator[Batch]:
    """Yield all rows in blocks that overlap, so that no two neighbours are always apart."""
    for start in range(0, model.data.size, stride):
        yield model.data.take(slice(max(start - 4, 0), start + stride))
