"""Imports inside the package point one way."""

import ast
from pathlib import Path

PACKAGE = Path(__file__).parent.parent / "mlmc_torch"
LAYERS = ["runtime", "multilevel", "sde", "reactions", "distributions", "bayes", "glm"]


def height(part):
    return LAYERS.index(part) if part in LAYERS else len(LAYERS)


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        names += [node.module or ""] if isinstance(node, ast.ImportFrom) else []
        yield from ([*name.split("."), ""][1] for name in names if name.startswith("mlmc_torch"))


def test_no_layer_imports_from_above():
    upward = [
        (str(path.relative_to(PACKAGE)), part)
        for layer in LAYERS
        for path in (PACKAGE / layer).rglob("*.py")
        for part in imported_parts(path)
        if height(part) > height(layer)
    ]
    assert upward == []
