import runpy
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

EXAMPLES = Path(__file__).parents[2] / "examples"
OUTCOMES = {
    "quasi_monte_carlo": lambda found: abs(found["result"].value - 5.7630881) < 4 * 0.02,
    "unbiased_average": lambda found: abs(found["means"][-1] - 1) < 4 * found["noise"][-1],
}


@pytest.mark.parametrize("name", OUTCOMES)
def test_a_quick_run(name, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--output", str(tmp_path / "plot.png")])
    assert OUTCOMES[name](runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__"))
    pyplot.close("all")
    assert (tmp_path / "plot.png").exists()
