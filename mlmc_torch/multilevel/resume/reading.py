"""A checkpoint as the estimate that its samples give, without the problem that drew them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.chains.assessment import ChainAssessment
from mlmc_torch.multilevel.chains.problem import Review
from mlmc_torch.multilevel.chains.state import ChainState
from mlmc_torch.multilevel.methods.choice import METHODS
from mlmc_torch.multilevel.problem import LevelSample, Problem, Setup
from mlmc_torch.multilevel.reasons import Kind, Reason
from mlmc_torch.multilevel.state import TRAITS, State
from mlmc_torch.multilevel.stats.ledger import QuantityInfo
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.layout import Layout
from mlmc_torch.runtime.persistence.archive import Contents
from mlmc_torch.runtime.recognition.provenance import described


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
        review = Review(**header["chains"]["review"])
        summary = ChainAssessment(problem, chains, review).summary(reasons)
    else:
        state = State.unpack(contents, quantity, tolerance)
        summary = METHODS[identity["method"]](tolerance).summary(problem, state)
    return summary.fields(reasons) | {"seed": identity["seed"], "seconds": 0.0}


class _Stored(Problem):
    """What a checkpoint says of its problem."""

    def __init__(self, contents: Contents) -> None:
        header, arrays = contents
        traits = header.get("traits") or _older_traits(header["identity"])
        for name in traits.keys() & TRAITS:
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
