"""The Python in the README and the manual runs, each page as one script."""

import re
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot

import mlmc_torch as mt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "datasets" / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def code_of(page):
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.filterwarnings("error::mlmc_torch.ConvergenceWarning")
@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_code_runs_and_converges(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        for block in code_of(page):
            exec(compile(block, str(page), "exec"), namespace)
    pyplot.close("all")
    assert len(namespace) > 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_lists_the_public_names_and_no_others():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    rows = "".join(line for line in text.splitlines() if line.startswith("|"))
    modules = (mt, mt.constraints, mt.datasets, mt.optim, mt.plots, mt.problems, mt.sklearn)
    public = {name for module in modules for name in module.__all__} - {"__version__"}
    assert set(re.findall(r"`(\w+)`", rows)) == public
