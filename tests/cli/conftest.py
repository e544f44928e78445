from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from mlmc_torch.cli.design import load_request
from mlmc_torch.cli.options import DataOptions


@pytest.fixture
def customers():
    random = np.random.default_rng(0)
    rows = 40
    return pd.DataFrame(
        {
            "city": random.choice(["Köln", "New York, NY", "Zürich"], rows),
            "income": random.normal(52_000, 9000, rows).round(2),
            "visits": random.integers(800, 5000, rows),
            "change": random.normal(size=rows).round(3),
            "churn": random.choice(["no", "yes"], rows),
        }
    )


@pytest.fixture
def load(tmp_path):
    """The design of a file that holds a DataFrame, a text or bytes."""

    def load(content, target="churn", **options):
        if isinstance(content, pd.DataFrame):
            content = content.to_csv(index=False, lineterminator="\n")
        path = tmp_path / "data"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        request = load_request(path, DataOptions(target, **options))
        design, model = request.design, request.design.model
        outcome = SimpleNamespace(
            values=model.observed(design.table)[0],
            family=request.family,
            classes=model.response.classes,
            description=request.description,
        )
        return SimpleNamespace(
            X=design.predictors.X,
            columns=model.fixed.names,
            baselines=model.fixed.baselines,
            target=outcome,
            rows_dropped=request.rows_dropped,
            notes=design.notes,
        )

    return load
