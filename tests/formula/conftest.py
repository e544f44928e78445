import numpy as np
import pandas as pd
import pytest

import mlmc_torch as mt


@pytest.fixture(scope="session")
def plants():
    """120 rows in 12 plots, with a target of every kind."""
    random, rows = np.random.default_rng(0), 120
    table = pd.DataFrame(
        {
            "x": random.normal(50, 10, rows),
            "z": random.uniform(1, 9, rows),
            "soil": random.choice(["clay", "loam", "sand"], rows),
            "shade": random.choice(["no", "yes"], rows),
            "plot": [f"p{row % 12}" for row in range(rows)],
            "n": random.integers(3, 9, rows),
        }
    )
    eta = (
        0.05 * (table.x - 50)
        + 0.5 * (table.soil == "sand")
        + np.resize(np.linspace(-1, 1, 12), rows)
    )
    return table.assign(
        y=10 + 3 * eta + random.normal(size=rows),
        count=random.poisson(table.n * np.exp(eta - 1)),
        alive=random.binomial(table.n, 1 / (1 + np.exp(-eta))),
        grade=np.digitize(eta + random.logistic(size=rows), [-1, 1]) + 1,
    )


@pytest.fixture(scope="session")
def grouped(plants):
    return mt.fit("y ~ x + soil + (1 | plot)", plants, tol=0.05, seed=0)
