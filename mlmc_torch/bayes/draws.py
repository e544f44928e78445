"""What `sample` returns."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, overload

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.bayes.prediction import (
    Moments,
    Predictor,
    RowsMixedError,
    input_batches,
    is_dataset,
)
from mlmc_torch.multilevel.display.tables import format_settings, html_of_draws
from mlmc_torch.runtime.arguments import flag, integer, probability
from mlmc_torch.runtime.arguments import function as checked_function
from mlmc_torch.runtime.layout import Layout, Named, Tree, leaves
from mlmc_torch.runtime.persistence.archive import (
    FilePath,
    pack_trees,
    read_archive,
    unpack_tree,
    write_archive,
)

# The name that a lone tensor of parameters goes by in tables.
LONE_NAME = "params"
_OBSERVED = "y"
_SAMPLE_AXES = ("chain", "draw")
_TREES = ("values", "bias", "sd_bias", "bias_error")
_PLAIN = ("warnings", "notes", "settings", "seconds", "seed")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Draws:
    """Draws from several chains. Langevin samplers have a step-size bias, and `HMC` has none.

    The bias of a whole network's draws is not known, and is given as NaN.

    Attributes:
        values: Shaped like ``init``, with (chain, draw) in front.
        bias: The estimated step-size bias of each parameter's mean, with its sign, shaped like
            ``init``.
        sd_bias: The same for its standard deviation.
        bias_error: The standard error of ``bias``.
        divergent: For `HMC`, which draws followed a divergence, ``(chain, draw)`` on the CPU.
        warnings: What was found wrong with the chains.
        notes: Other remarks, such as a check that was not run.
        settings: The settings that the chains ran with.
        seconds: The wall time, warm-up included.
        seed: The seed that repeats the run.
        posterior: The posterior that was sampled, if it is available.
    """

    values: Tree
    bias: Tree
    sd_bias: Tree
    bias_error: Tree
    divergent: Tensor | None = None
    warnings: tuple[str, ...]
    notes: tuple[str, ...] = ()
    settings: dict[str, Any]
    seconds: float
    seed: int
    posterior: Posterior | None = None

    def summary(self, interval: float = 0.95) -> pd.DataFrame:
        """Return a row for each parameter.

        The columns are the mean, the sd, the ``lower`` and ``upper`` ends of the central credible
        interval, ArviZ's ``mcse``, ``r_hat``, ``ess_bulk`` and ``ess_tail``, and the two biases.
        """
        tail = (1 - probability("interval", interval)) / 2
        layout = Layout.of(self._named, 2)
        flat = layout.flatten(self._named, self._shape).double().cpu().numpy()
        arviz, posterior = import_arviz(), inference_data({"posterior": {"flat": flat}})
        lower, upper = np.quantile(flat, [tail, 1 - tail], axis=(0, 1))
        with np.errstate(invalid="ignore", divide="ignore"):
            diagnostics = {
                "mcse": arviz.mcse(posterior),
                "r_hat": arviz.rhat(posterior),
                "ess_bulk": arviz.ess(posterior, method="bulk"),
                "ess_tail": arviz.ess(posterior, method="tail", prob=(0.05, 0.95)),
            }
        biases = {"bias": self.bias, "sd_bias": self.sd_bias}
        columns = {
            "mean": flat.mean((0, 1)),
            "sd": flat.std((0, 1), ddof=1),
            "lower": lower,
            "upper": upper,
            **{name: np.asarray(found["flat"]) for name, found in diagnostics.items()},
            **{name: layout.flatten(leaves(b, name)).cpu().numpy() for name, b in biases.items()},
        }
        return pd.DataFrame(columns, [layout.label(i, LONE_NAME) for i in range(layout.size)])

    def to_arviz(
        self, *, log_likelihood: bool = False, predictive: bool | Callable[..., Tree] = False
    ) -> Any:
        """Return an ``InferenceData`` under ArviZ 0.x, and a ``DataTree`` under 1.x.

        Args:
            log_likelihood: Whether to add each row's log likelihood at each draw, as ``"y"``, for
                ``arviz.loo``. To compare models, their likelihoods must keep all constants.
            predictive: Adds simulated observations, and the real ones beside them. It is ``True``
                for a built-in regression, and otherwise a function ``(params, *batch)`` that takes
                the same data as the likelihood. The draws' ``seed`` fixes the simulated
                observations.
        """
        arrays = {name or LONE_NAME: leaf.cpu().numpy() for name, leaf in self._named.items()}
        axes = {f"{name}_dim_{axis}" for name, x in arrays.items() for axis in range(x.ndim - 2)}
        # ArviZ would drop such a parameter without a word.
        if taken := sorted(arrays.keys() & {*_SAMPLE_AXES, *axes}):
            raise ValueError(
                f"ArviZ reserves the name {taken[0]!r} for an axis, so no parameter can have it; "
                "rename it in init, or read draws.values and draws.summary()"
            )
        groups: dict[str, Named] = {}
        if self.divergent is not None:
            groups["sample_stats"] = {"diverging": self.divergent}
        if flag("log_likelihood", log_likelihood):
            groups["log_likelihood"] = self._over_data(
                self._posterior("log_likelihood needs")._pointwise
            )
        if callable(predictive) or flag("predictive", predictive):
            groups |= self._predictive_groups(predictive if callable(predictive) else None)
        others = {
            group: {name or _OBSERVED: x.cpu().numpy() for name, x in named.items()}
            for group, named in groups.items()
        }
        return inference_data({"posterior": arrays} | others)

    @overload
    def predict(
        self,
        *inputs: Any,
        function: Callable[..., Any] | None = None,
        transform: Callable[[Any], Tree] | None = None,
        moments: Literal[False] = False,
        batch_size: int | None = None,
    ) -> Tree: ...

    @overload
    def predict(
        self,
        *inputs: Any,
        function: Callable[..., Any] | None = None,
        transform: Callable[[Any], Tree] | None = None,
        moments: Literal[True],
        batch_size: int | None = None,
    ) -> Moments: ...

    def predict(
        self,
        *inputs: Any,
        function: Callable[..., Any] | None = None,
        transform: Callable[[Any], Tree] | None = None,
        moments: bool = False,
        batch_size: int | None = None,
    ) -> Tree | Moments:
        """Return a prediction for each draw, with (chain, draw) in front.

        Args:
            inputs: Tensors, arrays or DataFrames with equal first axes. A sparse X stays sparse for
                a built-in regression, and is made dense for a ``function``. A single ``Dataset`` or
                ``DataLoader`` also works, and is read in the dataset's order. Its targets are
                passed only to your own ``function``.
            function: ``(params, *inputs) -> tensor``, for one value of the parameters. It may
                draw random numbers, to simulate new observations. The default is the module's
                output for `Posterior.from_module`, and the mean of y for a built-in regression.
            transform: Applied to each draw's prediction, such as a softmax to a module's logits.
            moments: Return the pair ``(mean, variance)`` over all draws instead. These are running
                sums, so the memory does not grow with the number of draws.
            batch_size: How many rows go into one call. By default a module gets a few at a time,
                and anything else all of them.
        """
        owner = None if function else self._posterior("predict needs unless you pass function=")
        predict: Any = owner.predict if owner else function
        checked_function("function", predict, "(params, *inputs) -> tensor")
        size = None if batch_size is None else integer("batch_size", batch_size)
        if transform is not None:
            checked_function("transform", transform, "(output) -> tensor")
            predict = partial(_transformed, predict, transform)
        predictor = Predictor(predict, self._named, self._shape, self._row_width)
        run = predictor.moments if flag("moments", moments) else predictor.each
        like = next(iter(self._named.values()))
        try:
            return run(input_batches(inputs, like, owner, size))
        except RowsMixedError:
            if size or is_dataset(inputs):
                raise
        return run(input_batches(inputs, like, owner, len(inputs[0])))

    def save(self, path: FilePath) -> None:
        """Write the draws, without their posterior, to a file that `Draws.load` reads."""
        names, arrays = pack_trees({name: getattr(self, name) for name in _TREES})
        if self.divergent is not None:
            arrays["divergent"] = self.divergent.numpy()
        write_archive(
            path, "sample", {"names": names} | {n: getattr(self, n) for n in _PLAIN}, arrays
        )

    @classmethod
    def load(cls, path: FilePath, posterior: Posterior | None = None) -> "Draws":
        """Read what `save` wrote, onto the CPU. Give the ``posterior`` for `predict`'s default.

        Given a checkpoint of `sample`, this returns the draws made so far.
        """
        header, arrays = read_archive(path, "sample", "checkpoint of draws")
        divergent = torch.from_numpy(arrays["divergent"]) if "divergent" in arrays else None
        if "identity" in header:
            return cls(
                **_checkpointed(header, arrays["values"], posterior),
                divergent=divergent,
                posterior=posterior,
            )
        fields: dict[str, Any] = {name: header[name] for name in _PLAIN if name in header}
        fields |= {name: unpack_tree(name, header["names"], arrays) for name in _TREES}
        fields |= {name: tuple(header.get(name, ())) for name in ("warnings", "notes")}
        return cls(**fields, divergent=divergent, posterior=posterior)

    def __repr__(self) -> str:
        (chains, draws), size = self._shape, Layout.of(self._named, 2).size
        return "\n".join(
            [
                f"Draws: {chains} chains of {draws} draws, {size} parameters, "
                f"{self.seconds:.2f} s, seed {self.seed}",
                format_settings(self.settings),
                *(f"Warning: {text}" for text in self.warnings),
                *(f"Note: {text}" for text in self.notes),
            ]
        )

    def _repr_html_(self) -> str:
        return html_of_draws(repr(self), self.values, LONE_NAME)

    def _posterior(self, purpose: str) -> Posterior:
        if self.posterior is None:
            raise TypeError(
                f"these draws have no posterior, which {purpose}; pass posterior= to Draws.load"
            )
        return self.posterior

    def _over_data(self, function: Callable[..., Tree]) -> Named:
        """Return ``function(params, *batch)`` on the posterior's own rows."""
        posterior = self._posterior("holds the data")
        params = {name: leaf.to(posterior._start) for name, leaf in self._named.items()}
        predictor = Predictor(function, params, self._shape, self._row_width)
        return leaves(predictor.each(posterior._batches()), "what predictive returns")

    def _predictive_groups(self, function: Callable[..., Tree] | None) -> dict[str, Named]:
        posterior = self._posterior("predictive needs")
        with torch.random.fork_rng(range(torch.cuda.device_count())):
            torch.manual_seed(self.seed % 2**63)
            simulated = self._over_data(function or posterior._simulated)
        groups = {"posterior_predictive": simulated}
        if None in simulated:
            # The observations are the first array after the inputs that has their shape.
            row = posterior._data.take(slice(1))
            for index in (*range(1, len(row)), 0):
                if (posterior.rows, *row[index].shape[1:]) == simulated[None].shape[2:]:
                    observed = torch.cat([batch[index] for batch in posterior._batches()])
                    return groups | {"observed_data": {None: observed}}
        return groups

    @property
    def _row_width(self) -> int:
        return self.posterior._traits[1] if self.posterior else 1

    @property
    def _named(self) -> Named:
        return leaves(self.values, "values")

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(next(iter(self._named.values())).shape[:2])


def _transformed(
    function: Callable[..., Any], transform: Callable[[Any], Tree], *given: Any
) -> Tree:
    return transform(function(*given))


def _checkpointed(
    header: dict[str, Any], values: np.ndarray, posterior: Posterior | None
) -> dict[str, Any]:
    """Return the fields of `Draws`. Formats 1 and 2 do not name the parameters."""
    layout = (
        Layout.of(leaves(posterior.init, "init")) if posterior else Layout({None: values.shape[2:]})
    )
    if "shapes" in header:
        layout = Layout({name: tuple(shape) for name, shape in header["shapes"]})
    flat = torch.from_numpy(values)
    unknown = layout.unflatten(flat.new_full(flat.shape[2:], torch.nan))
    return dict.fromkeys(_TREES, unknown) | {
        "values": layout.unflatten(flat),
        "warnings": ("these draws were read from a checkpoint, so their bias is not known",),
        "settings": {},
        "seconds": 0.0,
        "seed": header["identity"]["seed"],
    }


def import_arviz() -> Any:
    """Return the module, which is slow to load."""
    with warnings.catch_warnings():
        # The last 0.x releases announce version 1 on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def inference_data(groups: dict[str, dict[str, np.ndarray]], **axes: Any) -> Any:
    """Return ArviZ's container of these groups, with any ``dims`` and ``coords``."""
    arviz = import_arviz()
    with warnings.catch_warnings():
        # ArviZ suspects swapped axes when chains outnumber draws, which is ordinary here.
        warnings.filterwarnings("ignore", "(More chains|Found chain dimension)")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups, **axes)
        return arviz.from_dict(groups, sample_dims=list(_SAMPLE_AXES), **axes)
