"""A user's density on tall data, evaluated by compiled formulas wherever those are quicker."""

import functools

import torch
from torch import Tensor

from mlmc_torch.bayes.density.base import LogDensity, Remainder, defined
from mlmc_torch.bayes.model.rows.data import RowData
from mlmc_torch.bayes.model.spec import ModelSpec
from mlmc_torch.bayes.native import library
from mlmc_torch.bayes.native.formulas import compile_model
from mlmc_torch.bayes.native.passes import TracedPasses
from mlmc_torch.bayes.transforms.affine import Reference
from mlmc_torch.runtime.compilation import current_policy, is_watched, warn_eager
from mlmc_torch.runtime.deadline import time_limit
from mlmc_torch.runtime.native.graph import UnsupportedError
from mlmc_torch.runtime.native.toolchain import NoCompilerError
from mlmc_torch.runtime.native.tracing import UntraceableError

# With more points than the first, on more points × rows than the second, torch's products win.
_FEW_POINTS, _FEW_VALUES = 8, 2**18
_CHECKED_ROWS = 256
# How far the compiled formulas may be off, as a share of their size.
_SLACK = 1e-4


class CompiledDensity(LogDensity):
    """Gives what `LogDensity` does, up to rounding, and falls back on it."""

    def __init__(self, model: ModelSpec) -> None:
        super().__init__(model)
        self._warns = current_policy().mode is True
        is_wanted = model.divisible and library.is_wanted(self.rows, model.start)
        # Copies for other rows share the one build.
        self._built = functools.cache(functools.partial(self._build, model)) if is_wanted else None

    @property
    def passes(self) -> TracedPasses | None:
        if self._built is None or self.model.in_float64 or is_watched():
            return None
        return (built := self._built()) and built.on(self.model.data)

    @property
    def runs_on_threads(self) -> bool:
        return self.passes is not None

    def gradient(self, x: Tensor) -> Tensor:
        if not (passes := self._passes_for(x)):
            return super().gradient(x)
        return passes.gradient(x, self.scale).to(x.dtype)

    def value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if not (passes := self._passes_for(x)):
            return super().value_and_gradient(x)
        value, slope = passes.value_and_gradient(x, self.scale)
        return defined(value), slope.to(x.dtype)

    def curvature(self, point: Tensor, directions: Tensor) -> tuple[float, Tensor, Tensor]:
        if not (passes := self._passes_for(directions)):
            return super().curvature(point, directions)
        return passes.curvature(point, directions, self.scale)

    def remainder(self, reference: Reference) -> Remainder:
        if not (passes := self.passes):
            return super().remainder(reference)
        take = self.model.data.take
        return lambda x, rows, weights: passes.remainder(reference.mean, x, take(rows), weights)

    def _total(self, x: Tensor) -> Tensor:
        if not (passes := self._passes_for(x)):
            return super()._total(x)
        return passes.value(x, self.scale)

    def _passes_for(self, x: Tensor) -> TracedPasses | None:
        """Return the compiled passes if they suit these points, and count their work."""
        is_few = len(x) <= _FEW_POINTS or len(x) * self.rows <= _FEW_VALUES
        if not (is_few and x.dtype == self.model.start.dtype and (passes := self.passes)):
            return None
        self.meter.rows += len(x) * self.rows
        return passes

    def _build(self, model: ModelSpec) -> TracedPasses | None:
        start = model.start
        x, u = torch.arange(1, 2 * len(start) + 1).to(start).sin().view(2, -1)
        x = start + 0.01 * x
        try:
            passes = TracedPasses(library.load(x.dtype), model.data, *compile_model(model, x))
            with time_limit(None):
                _verify(passes, model, x, u)
        except (UnsupportedError, UntraceableError) as error:
            cause = f"the model has no compiled form, since {error}"
        except NoCompilerError as error:
            cause = str(error)
        else:
            return passes
        if self._warns:
            warn_eager(cause)
        return None


def _verify(passes: TracedPasses, model: ModelSpec, x: Tensor, u: Tensor) -> None:
    """Refuse formulas that differ from autograd. A trace of one row cannot show everything."""
    rows = torch.arange(0, model.data.size, 1 + model.data.size // _CHECKED_ROWS, device=x.device)
    few = RowData(model.data.take(rows), allow_nan=True).to(x.dtype)
    eager = LogDensity(model).on(few)
    pairs = zip(passes.on(few).curvature(x, u[None], 1.0), eager.curvature(x, u[None]), strict=True)
    for pair in pairs:
        found, expected = map(torch.as_tensor, pair)
        if not (found - expected).norm() <= _SLACK * (expected.norm() + 1):
            raise UntraceableError("its traced formulas differ from torch's")
