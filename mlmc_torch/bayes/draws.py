"""What `sample` returns."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mlmc_torch.bayes.model.data import RowData
from mlmc_torch.bayes.model.vectorise import vectorised
from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.multilevel.display.html import html_of_draws
from mlmc_torch.multilevel.result import format_settings
from mlmc_torch.runtime.arguments import probability
from mlmc_torch.runtime.layout import Layout, Tree, as_tree, leaves
from mlmc_torch.runtime.persistence.archive import (
    FilePath,
    pack_trees,
    read_archive,
    unpack_tree,
    write_archive,
)

# The name that a lone tensor of parameters goes by in tables.
LONE_NAME = "params"
_PREDICTED_ROWS = 2**15
_SAMPLE_AXES = ("chain", "draw")
_TREES = ("values", "bias", "sd_bias", "bias_error")
_PLAIN = ("warnings", "notes", "settings", "seconds", "seed")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Draws:
    """Draws from several chains. Those of a Langevin sampler carry a step-size bias; `HMC`'s is 0.

    Attributes:
        values: Shaped like ``init``, with (chain, draw) in front.
        bias: The estimated step-size bias of each parameter's mean, with its sign, shaped like
            ``init``.
        sd_bias: The same for its standard deviation.
        bias_error: The standard error of ``bias``.
        divergent: For `HMC`, which draws followed a divergence, ``(chain, draw)`` on the CPU.
        warnings: What was found wrong with the chains.
        notes: Other remarks, such as a check that was not run.
        settings: What was chosen for them.
        seconds: The wall time, warm-up included.
        seed: The seed that repeats the run.
        posterior: The posterior that was sampled, if it is at hand.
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
        arviz, posterior = _arviz(), _inference_data({"flat": flat})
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

    def to_arviz(self) -> Any:
        """Return an ``InferenceData`` under ArviZ 0.x, and a ``DataTree`` under 1.x."""
        arrays = {name or LONE_NAME: leaf.cpu().numpy() for name, leaf in self._named.items()}
        axes = {f"{name}_dim_{axis}" for name, x in arrays.items() for axis in range(x.ndim - 2)}
        # ArviZ would drop such a parameter without a word.
        if taken := sorted(arrays.keys() & {*_SAMPLE_AXES, *axes}):
            raise ValueError(
                f"ArviZ keeps the name {taken[0]!r} for an axis, so no parameter can have it; "
                "rename it in init, or read draws.values and draws.summary()"
            )
        stats = None if self.divergent is None else {"diverging": self.divergent.numpy()}
        return _inference_data(arrays, stats)

    def predict(self, *inputs: Any, function: Callable[..., Tree] | None = None) -> Tree:
        """Return a prediction for each draw, with (chain, draw) in front.

        Args:
            inputs: Tensors, arrays or DataFrames with equal first axes. A sparse X stays sparse for
                a built-in regression, and is made dense for a ``function``.
            function: ``(params, *inputs) -> tensor``, for one value of the parameters. It may
                draw random numbers, to simulate new observations. The default is the module's
                output for `Posterior.from_module`, and the mean of y for a built-in regression.
        """
        keep_sparse = False
        if function is None:
            if self.posterior is None:
                raise TypeError(
                    "these draws have no posterior; pass function=lambda params, X: ..."
                )
            function, keep_sparse = self.posterior.predict, self.posterior._predicts_from_sparse
        params = {name: leaf.flatten(0, 1) for name, leaf in self._named.items()}
        like = next(iter(params.values()))
        if inputs:
            names = [f"inputs[{index}]" for index in range(len(inputs))]
            data = RowData(inputs, names, keep_sparse=keep_sparse)
            inputs = data.to(like.device, like.dtype).whole()
        with torch.no_grad():
            outputs = vectorised(
                function,
                "function",
                as_tree(params),
                *inputs,
                in_dims=(0, *[None] * len(inputs)),
                randomness="different",
                chunk_size=max(1, _PREDICTED_ROWS // len(inputs[0])) if inputs else None,
            )
        named = leaves(outputs, "what function returns").items()
        return as_tree({name: leaf.unflatten(0, self._shape) for name, leaf in named})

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

        A checkpoint of `sample` opens too, as the draws that it holds.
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

    @property
    def _named(self) -> dict[str | None, Tensor]:
        return leaves(self.values, "values")

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(next(iter(self._named.values())).shape[:2])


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


def _arviz() -> Any:
    with warnings.catch_warnings():
        # The last 0.x releases announce version 1 on import.
        warnings.simplefilter("ignore", FutureWarning)
        import arviz
    return arviz


def _inference_data(
    arrays: dict[str, np.ndarray], stats: dict[str, np.ndarray] | None = None
) -> Any:
    arviz, groups = _arviz(), {"posterior": arrays} | ({"sample_stats": stats} if stats else {})
    with warnings.catch_warnings():
        # ArviZ suspects swapped axes when chains outnumber draws, which is ordinary here.
        warnings.filterwarnings("ignore", "(More chains|Found chain dimension)")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**groups)
        return arviz.from_dict(groups, sample_dims=list(_SAMPLE_AXES))
