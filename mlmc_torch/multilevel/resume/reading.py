"""A checkpoint as the estimate that its samples give, without the problem that drew them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.chains.problem import Review
from mlmc_torch.multilevel.chains.state import ChainState
from mlmc_torch.multilevel.methods import METHODS
from mlmc_torch.multilevel.problem import LevelSample, Problem, Setup
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.state import State
from mlmc_torch.multilevel.stats.assessment import declared_bias
from mlmc_torch.multilevel.stats.ledger import Ledger, QuantityInfo
from mlmc_torch.multilevel.summary import result_fields, summarise_chains
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.layout import Layout
from mlmc_torch.runtime.persistence.archive import Contents
from mlmc_torch.runtime.persistence.provenance import described

_TRAITS = ("weak_order", "extrapolated_order", "first_refinement")


def with_traits(contents: Contents, problem: Problem, ledger: Ledger) -> Contents:
    """Add to a packed state what `stored_estimate` needs to know of the problem."""
    traits = {name: getattr(problem, name) for name in _TRAITS} | {
        "shapes": list(ledger.quantity.layout.shapes.items()),
        "dtype": str(ledger.quantity.dtype).removeprefix("torch."),
        "levels": [dict(problem.describe(level)) for level in range(len(ledger.records))],
        "settings": dict(problem.setup.settings),
    }
    sd = np.sqrt(ledger.records[-1].member.variance)
    bounds = {"extra_bias": declared_bias(problem, ledger.finest, sd)}
    if problem.smoothed_jumps is not None:
        bounds["smoothed_jumps"] = problem.smoothed_jumps.numpy()
    return contents[0] | {"traits": traits}, contents[1] | bounds


def stored_estimate(contents: Contents) -> dict[str, Any]:
    """Return the fields of a `Result`."""
    header, arrays = contents
    problem, centre = _Stored(contents), arrays["centre"]
    tolerance = Tolerance(**header["tolerance"])
    discrete = np.zeros(len(centre), bool)
    quantity = QuantityInfo(problem.layout, problem.dtype, problem.device, centre, discrete)
    text = (
        "this was read from a checkpoint, so the checks that need the problem itself were not run"
    )
    if "traits" not in header:
        text += (
            "; its file format does not store any bias that the problem declared, such as that of "
            "a finite horizon"
        )
    identity, reasons = header["identity"], [Reason(Kind.CONCERN, text)]
    if "chains" in header:
        chains = ChainState.unpack(contents, quantity, tolerance)
        summary = summarise_chains(problem, chains, Review(**header["chains"]["review"]), reasons)
    else:
        state = State(Ledger(quantity, [])).resumed(contents, tolerance)
        summary = METHODS[identity["method"]](tolerance).summary(problem, state)
    return result_fields(summary, reasons) | {"seed": identity["seed"], "seconds": 0.0}


class _Stored(Problem):
    """What a checkpoint says of its problem."""

    def __init__(self, contents: Contents) -> None:
        header, arrays = contents
        traits = header.get("traits") or _older_traits(header["identity"])
        for name in traits.keys() & _TRAITS:
            setattr(self, name, traits[name])
        shapes = traits["shapes"] or [(None, arrays["centre"].shape)]
        self.layout = Layout({name: tuple(shape) for name, shape in shapes})
        self.dtype = getattr(torch, traits.get("dtype", "float64"))
        self.setup, self._levels = Setup(traits.get("settings", {})), traits.get("levels")
        self._bias = torch.from_numpy(arrays.get("extra_bias", np.zeros_like(arrays["centre"])))
        if "smoothed_jumps" in arrays:
            self.smoothed_jumps = torch.from_numpy(arrays["smoothed_jumps"])

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        raise TypeError("a checkpoint holds samples, and cannot draw more")

    def describe(self, level: int) -> Mapping[str, float]:
        return self._levels[level] if self._levels else {}

    def extra_bias(self, level: int, sd: Tensor) -> Tensor:
        return self._bias


def _older_traits(identity: dict[str, Any]) -> dict[str, Any]:
    """Formats 1 and 2 have the shapes, and the steps of the first levels."""
    shapes, levels = described(identity)
    first = {name: float(value) for name, value in (levels or [{}])[0].items()}
    # The correction to a level of one step, or of none, does not follow the rates.
    refines = first.get("step_size", 0.0) < first.get("horizon", math.inf)
    return {"shapes": shapes, "first_refinement": 1 if refines else 2}
