"""The files of pinned versions agree with the bounds in pyproject.toml."""

import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from packaging.version import Version

ROOT = Path(__file__).parent.parent


def bounds(lines):
    return {canonicalize_name(each.name): each.specifier for each in map(Requirement, lines)}


def declared(*extras):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    optional = [line for extra in extras for line in project["optional-dependencies"][extra]]
    others = [line for line in optional if not line.startswith(project["name"])]
    return bounds(project["dependencies"] + others)


def pinned(file):
    lines = (ROOT / file).read_text(encoding="utf-8").splitlines()
    lines = [line for line in lines if line and not line.startswith("#")]
    pins = bounds(lines)
    assert len(pins) == len(lines), "a package is pinned twice"
    return {name: version(specifiers, "==") for name, specifiers in pins.items()}


def version(specifiers, operator):
    return next((Version(each.version) for each in specifiers if each.operator == operator), None)


def test_the_lowest_pins_are_the_floors():
    floors = {name: version(specifiers, ">=") for name, specifiers in declared("test").items()}
    assert pinned("constraints-lowest.txt") == floors


def test_the_usual_pins_are_admitted():
    pins, wanted = pinned("constraints.txt"), declared("test", "dev", "bench")
    assert [name for name, admitted in wanted.items() if pins[name] not in admitted] == []
