"""The Python in the README and the manual runs, each page as one script."""

import re
from pathlib import Path

import pytest
import torch
from matplotlib import pyplot

import mlmc_torch as mt

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "datasets" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
SUBMODULES = ("constraints", "datasets", "optim", "plots", "problems", "sklearn")


def code_of(page):
    return re.findall(
        r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL
    )


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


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
    links = re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)", page.read_text(encoding="utf-8"))
    for file, section in links:
        target = page.parent / file if file else page
        assert target.exists(), file
        assert not section or section in anchors_of(target), f"{file}#{section}"


def test_the_api_page_lists_the_public_names_and_no_others():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    rows = "".join(line for line in text.splitlines() if line.startswith("|"))
    modules = (mt, *(getattr(mt, name) for name in SUBMODULES))
    public = {name for module in modules for name in module.__all__} - {"__version__"}
    assert set(re.findall(r"`(\w+)`", rows)) == public


def test_each_name_on_the_api_page_links_to_a_page_that_has_it():
    missing = []
    for row in (ROOT / "docs" / "api.md").read_text(encoding="utf-8").splitlines():
        if row.startswith("|") and "`" in row:
            first, second, link = re.split(r"(?<!\\)\|", row)[1:-1]
            page = ROOT / "docs" / re.findall(r"\]\(([^)#]+)", link)[0]
            words = re.findall(r"\w+", page.read_text(encoding="utf-8"))
            # A submodule's row has the module in its first cell, and the names in its second.
            is_module = not first.strip() or first.strip(" `") in SUBMODULES
            names = re.findall(r"`(?:\w+\.)?(\w+)`", second if is_module else first)
            missing += [(name, page.name) for name in names if name not in words]
    assert missing == []


def test_the_contributing_page_names_every_folder():
    text = (ROOT / "docs" / "contributing.md").read_text(encoding="utf-8")
    folders = {path.parent.name for path in (ROOT / "mlmc_torch").rglob("__init__.py")}
    assert folders - set(re.findall(r"(\w+)/", text)) == set()
