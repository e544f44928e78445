"""Imports inside the package point one way."""

import ast
import graphlib
from collections import defaultdict
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "mlmc_torch"
# Each folder's parts, from the bottom up. What is not listed stands above them all.
FLOORS = {
    (): [
        "_moved",
        "runtime",
        "multilevel",
        "stepping",
        "sde",
        "reactions",
        "distributions",
        "bayes",
        "regression",
        "plots",
        "formula",
    ],
    ("bayes",): [
        "model",
        "native",
        "transforms",
        "density",
        "laplace",
    ],
}


def imports():
    """Yield (importer, imported) as tuples of names below the package."""
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            names = [alias.name for alias in getattr(node, "names", ()) if hasattr(alias, "name")]
            if isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{name}" for name in names]
            for name in names:
                if name.startswith("mlmc_torch."):
                    yield (
                        path.relative_to(PACKAGE).with_suffix("").parts,
                        tuple(name.split(".")[1:]),
                    )


def siblings():
    """Map each folder to the imports between its own files and subfolders."""
    found = defaultdict(set)
    for source, target in imports():
        for depth, pair in enumerate(zip(source, target, strict=False)):
            if pair[0] != pair[1]:
                found[source[:depth]].add(pair)
                break
    return found


SIBLINGS = siblings()


@pytest.mark.parametrize("folder", FLOORS, ids="/".join)
def test_no_floor_imports_from_above(folder):
    height = defaultdict(lambda: len(FLOORS[folder]), {x: i for i, x in enumerate(FLOORS[folder])})
    assert [pair for pair in SIBLINGS[folder] if height[pair[1]] > height[pair[0]]] == []


def test_the_parts_of_no_folder_form_a_cycle():
    assert {("bayes",), ("multilevel",), ("runtime",), ("sde",), ("cli",)} <= SIBLINGS.keys()
    for pairs in SIBLINGS.values():
        graph = graphlib.TopologicalSorter()
        for source, target in pairs:
            graph.add(source, target)
        graph.prepare()


def test_posteriors_need_no_differential_equations():
    assert ("bayes", "sde") not in SIBLINGS[()]
