"""A Bayesian model with its data."""

import functools
import importlib.util
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from mlmc_torch.bayes.density.base import LogDensity
from mlmc_torch.bayes.density.sharded import sharded_density
from mlmc_torch.bayes.density.slow_paths import user_density
from mlmc_torch.bayes.last_layer.density import whitened
from mlmc_torch.bayes.last_layer.frozen import Split, split_module
from mlmc_torch.bayes.model.checks import check_model
from mlmc_torch.bayes.model.network import NetworkLikelihood, Selection, block_rows
from mlmc_torch.bayes.model.parameters import (
    Constraints,
    ParameterSpace,
    accelerator_of,
    starting_values,
)
from mlmc_torch.bayes.model.rows.data import RowData
from mlmc_torch.bayes.model.rows.stream import RowStream, open_stream
from mlmc_torch.bayes.model.sharding import Assembly
from mlmc_torch.bayes.model.spec import ModelSpec, no_likelihood
from mlmc_torch.runtime.arguments import flag, function
from mlmc_torch.runtime.layout import Tree
from mlmc_torch.runtime.modes import require_float64
from mlmc_torch.runtime.parallel.shards import NOT_ALL_ROWS, Shard


class Posterior(nn.Module):
    """The posterior of a model, from a log likelihood for each row of data and a log prior.

    Both functions see one value of the parameters, shaped like ``init``. The library vectorises
    them, draws the minibatches and scales them.

    Args:
        log_likelihood: ``(params, *batch) -> (rows,)``, one log density for each row.
        log_prior: ``(params) -> ()``, the log density of the constrained parameters.
        data: A tuple of tensors, arrays or DataFrames with equal first axes, one such array, or
            a ``Dataset`` or ``DataLoader``. A ``numpy.memmap`` stays on disk. Floating data takes
            the type of ``init``.
        init: A tensor or a dict of tensors at which the log density is finite.
        constraints: For each bounded parameter, one of `mlmc_torch.constraints` or of torch's, or
            a function that makes one from the parameters before it in ``init``. The Jacobian is
            added for you.
        independent_rows: If false, the likelihood always sees all rows, and its output, of any
            shape, is summed. If true, that is checked, and rows that are found to depend on each
            other are kept together too.
        allow_nan: Whether the data may hold NaN, which the likelihood must then mask.
        sharded: Whether ``data`` is this rank's part of the rows, under ``torch.distributed``. All
            ranks must then build the posterior, and make every call on it.
    """

    _start: Tensor
    # Unknown in a posterior that an earlier release pickled.
    _independent_rows: bool | None = None
    # Whether `predict` does nothing with its first input but multiply by it.
    _predicts_from_sparse = False
    # If the rows are streamed, `_data` holds only the first few.
    _stream: RowStream | None = None
    _shard: Shard | None = None

    def __init__(
        self,
        log_likelihood: Callable[..., Tensor],
        log_prior: Callable[[Any], Tensor | float],
        data: Any,
        init: Tree,
        constraints: Constraints = None,
        *,
        independent_rows: bool = True,
        allow_nan: bool = False,
        sharded: bool = False,
    ) -> None:
        super().__init__()
        function("log_likelihood", log_likelihood, "(params, *batch) -> (rows,)")
        function("log_prior", log_prior, "(params) -> scalar")
        self.log_likelihood, self.log_prior = log_likelihood, log_prior
        self._independent_rows = flag("independent_rows", independent_rows)
        allow_nan, ranks = flag("allow_nan", allow_nan), Assembly(flag("sharded", sharded))
        with torch.inference_mode(False), torch.no_grad(), ranks.together():
            if isinstance(data, RowStream):
                self._stream, data = data, data.first
            if not isinstance(data, RowData):
                data = ranks.read(data, lambda arrays: RowData(arrays, None, allow_nan))
            self._data = data
            named = starting_values(init)
            self._space = ParameterSpace(named, constraints)
            start = self._space.unconstrain(named)
            device = accelerator_of(start, *self._data.buffers())
            require_float64(device)
            self.register_buffer("_start", start.to(device))
            self._space = self._space.like(self._start)
            self._data.require_precision(start.dtype)
            self._data.to(device, start.dtype)
            self._traits: tuple[Any, ...] = (True, 1)
            self._check_on(ranks)
            if self._stream and not (self._split or self._traits[0]):
                # Rows that cannot be taken apart cannot be streamed.
                self._data, self._stream = self._stream.whole(self._data), None
                self._traits = self._check()

    @staticmethod
    def from_density(
        log_density: Callable[[Any], Tensor | float], init: Tree, constraints: Constraints = None
    ) -> "Posterior":
        """Return the distribution with this unnormalised log density, which takes no data.

        Args:
            log_density: ``(params) -> ()``, for one value of the constrained parameters.
            init: As for `Posterior`.
            constraints: As for `Posterior`.
        """
        function("log_density", log_density, "(params) -> scalar")
        return Posterior(no_likelihood, log_density, np.zeros(1), init, constraints)

    @staticmethod
    def from_module(
        module: nn.Module,
        log_likelihood: Callable[..., Tensor],
        log_prior: Callable[[dict[str, Tensor]], Tensor | float],
        data: Any,
        *,
        parameters: Selection = None,
        stream: bool | None = None,
        independent_rows: bool = True,
        allow_nan: bool = False,
    ) -> "Posterior":
        """Return the posterior of a module's parameters, starting from their present values.

        Layers that come before all the random ones run once, here, and their output is kept.

        Args:
            module: Any module, in evaluation mode if it has dropout or batch norm. It is copied,
                and left unchanged.
            log_likelihood: ``(output, *targets) -> (rows,)``.
            log_prior: Takes a dict of the random parameters, by their names in the module.
            data: As for `Posterior`. The first array goes to the module, the rest are targets.
            parameters: Which parameters are random: a submodule, a parameter, the name of either,
                or a list of these. The default is all that require gradients, or else all.
            stream: Whether a ``Dataset`` or ``DataLoader`` is read again in each pass, and not held
                in memory. By default it is if it exceeds 256 MB, or its batches differ in shape.
            independent_rows: As for `Posterior`.
            allow_nan: As for `Posterior`.
        """
        function("log_likelihood", log_likelihood, "(output, *targets) -> (rows,)")
        with torch.inference_mode(False):
            likelihood = NetworkLikelihood(module, log_likelihood, parameters)
            stream = None if stream is None else flag("stream", stream)
            if stream and not independent_rows:
                raise ValueError("stream=True needs independent_rows=True")
            data = open_stream(data, stream if independent_rows else False, allow_nan)
        return Posterior(
            likelihood,
            log_prior,
            data,
            likelihood.initial(),
            independent_rows=independent_rows,
            allow_nan=allow_nan,
        )

    @staticmethod
    def from_pyro(model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> "Posterior":
        """Return the posterior of the Pyro program ``model(*args, **kwargs)``.

        The parameters are a dict of its latent sites, which must be continuous. Their supports
        become constraints. Minibatches are drawn from a plate that holds observations and no
        latent site, if there is one.
        """
        function("model", model, "that calls pyro.sample")
        if importlib.util.find_spec("pyro") is None:
            raise ImportError("Posterior.from_pyro needs Pyro: pip install pyro-ppl")
        from mlmc_torch.bayes.from_pyro.translation import posterior_arguments

        return Posterior(**posterior_arguments(model, args, kwargs))

    @property
    def init(self) -> Tree:
        """The starting value of the parameters."""
        return self._space.constrain(self._start)

    @property
    def rows(self) -> int:
        """The number of observations."""
        return sum(self._shard.sizes) if self._shard else (self._stream or self._data).size

    def forward(self, params: Tree) -> Tensor:
        """Return the unnormalised log density of one value of the parameters, on all rows."""
        likelihoods = [self.log_likelihood(params, *batch).sum() for batch in self._batches()]
        return torch.stack(likelihoods).sum() + self.log_prior(params)

    def predict(self, params: Any, *inputs: Tensor) -> Tensor:
        """Return the output of a module's posterior at ``inputs``, for one parameter value."""
        if not isinstance(self.log_likelihood, NetworkLikelihood):
            raise TypeError(
                "this posterior has no default prediction; pass function=lambda params, X: ..."
            )
        return (self._split or self.log_likelihood).output(params, *inputs)

    def extra_repr(self) -> str:
        return f"rows={self.rows}, parameters={len(self._start)}"

    def _batches(self) -> Iterable[tuple[Any, ...]]:
        """Return all rows as the likelihood takes them: for a module, a few at a time."""
        if self._shard:
            raise ValueError(NOT_ALL_ROWS)
        if self._stream:
            return self._stream.blocks(self._data)
        if isinstance(self.log_likelihood, NetworkLikelihood) and self._traits[0]:
            return self._data.blocks(block_rows(self._data.width))
        return [self._data.whole()]

    def _pointwise(self, params: Any, *batch: Tensor) -> Tensor:
        """Return each row's log likelihood, with every constant that is known."""
        if isinstance(self.log_likelihood, NetworkLikelihood):
            values = self.log_likelihood.log_likelihood(self.predict(params, batch[0]), *batch[1:])
        else:
            values = self.log_likelihood(params, *batch)
        if self.log_likelihood is no_likelihood or values.numel() != len(batch[-1]):
            raise ValueError("this posterior has no log likelihood for each row of data")
        return values.flatten()

    def _simulated(self, params: Any, *batch: Tensor) -> Tensor:
        """Return a new observation for each row."""
        raise TypeError(
            "this posterior cannot simulate its observations; "
            "pass predictive=lambda params, X, y: ..."
        )

    def _apply(self, *args: Any, **options: Any) -> Any:
        # Tensors made in inference mode could never be differentiated.
        with torch.inference_mode(False), torch.no_grad():
            super()._apply(*args, **options)
            self._space = self._space.like(self._start)
        vars(self).pop("_split", None)
        return self

    def _load_from_state_dict(self, *args: Any, **options: Any) -> None:
        vars(self).pop("_split", None)
        super()._load_from_state_dict(*args, **options)

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in super().__getstate__().items() if name != "_split"}

    @functools.cached_property
    def _split(self) -> Split | None:
        return split_module(self._given_model(), self._stream)

    def _model(self) -> ModelSpec:
        """Return the model on the rows in memory, which are a module's features if it has any."""
        return self._split.applied_to(self._given_model()) if self._split else self._given_model()

    def _given_model(self) -> ModelSpec:
        functions = self.log_likelihood, self.log_prior
        return ModelSpec(*functions, self._data, self._space, self._start, *self._traits)

    def _check(self) -> tuple[Any, ...]:
        """Return the fields of `ModelSpec` from ``divisible`` on, or the first few of them."""
        return check_model(self._model(), self._independent_rows is not False)

    def _check_on(self, ranks: Assembly) -> None:
        """Check the model, and if its rows are split, take this rank's place among the others."""
        own = self._data
        self._data = ranks.enough_rows(own, self._start)
        self._traits = self._check()
        own.cast(self._data.casts)
        self._data, self._shard = own, ranks.shard(self, self._given_model())

    def _density(self) -> LogDensity:
        model, stream = streamed_model(self)
        return user_density(replace(model, data=stream.whole(model.data)) if stream else model)


def streamed_model(posterior: Posterior) -> tuple[ModelSpec, RowStream | None]:
    """Return the model, and the stream of all its rows if its data holds only the first."""
    require_float64(posterior._start.device)
    if posterior._independent_rows is None:
        posterior._traits, posterior._independent_rows = posterior._check(), True
    return posterior._model(), None if posterior._split else posterior._stream


def log_density(posterior: Posterior, as_written: bool = False) -> LogDensity:
    """Return the batched log density that samplers work on, with a fresh count of its work.

    Wide last layers get coordinates of their own, unless the model is wanted ``as_written``.
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(f"posterior must be a Posterior, got {type(posterior).__name__}")
    require_float64(posterior._start.device)
    if posterior._shard:
        return sharded_density(posterior._shard.session)
    return posterior._density() if as_written else whitened(posterior._density())
