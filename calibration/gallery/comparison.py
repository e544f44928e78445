"""Build a model on its data, and compare a result with the stored run of NUTS."""

import functools
import json
from pathlib import Path

import numpy as np
import torch

from calibration.case import flat
from calibration.gallery.models import MODELS
from calibration.gallery.tables import table

STORED = Path(__file__).with_name("references.json")


@functools.cache
def references():
    return json.loads(STORED.read_text(encoding="utf-8")) if STORED.exists() else {}


def posterior(name):
    """Return the model on its data, in float32."""
    data = {key: torch.tensor(x) for key, x in table(name).items()}
    return MODELS[name](**{k: x.float() if x.is_floating_point() else x for k, x in data.items()})


def compare(name, result):
    """Return the means' misses in joint errors and in sds, and the sds' relative misses."""
    mean, sd, ess = np.hstack([references()[name][site] for site in result.value])
    varies = sd > 1e-12
    miss, error = flat(result.value) - mean, np.hypot(flat(result.error), sd / np.sqrt(ess))
    miss, error, ours, sd = (x[varies] for x in (miss, error, flat(result.sd), sd))
    return miss / error, miss / sd, ours / sd - 1
