"""The command's frame: options, exit statuses, and no traceback."""

import os
import subprocess
import sys
import types
import warnings

import pytest

from mlmc_torch.cli import main
from mlmc_torch.formula.messages import InputError


@pytest.fixture
def demo(monkeypatch):
    """A stand-in for the demo module: a test sets its `run`."""
    module = types.ModuleType("mlmc_torch.cli.demo")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.delenv("MLMC_TORCH_DEBUG", raising=False)
    return module


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "mlmc_torch", "demo", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--tol" in done.stdout
    assert "argparse" in imported
    assert not imported & {"torch", "pandas", "numpy"}


def test_no_arguments_and_version(capsys):
    assert main([]) == 0
    assert "demo" in capsys.readouterr().out
    assert main(["--version"]) == 0
    assert capsys.readouterr().out.startswith("mlmc-torch 0.")


def test_the_demo_gets_its_options_and_sets_the_status(demo):
    calls = []
    demo.run = lambda **options: calls.append(options) or 1
    assert main(["demo", "--seed", "3", "--tol", "0.05", "--device", "CPU"]) == 1
    assert calls == [{"seed": 3, "device": "cpu", "tol": 0.05}]


@pytest.mark.parametrize(
    "option",
    ["--tol=0", "--tol=nan", "--tol=1%", "--seed=-1", "--device=gpu", "--device=cuda:99"],
)
def test_a_bad_option_is_named(demo, capsys, option):
    assert main(["demo", option]) == 2
    assert repr(option.partition("=")[2]) in capsys.readouterr().err


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (InputError("no such column"), 2, "error: no such column"),
        (KeyboardInterrupt(), 130, "interrupted"),
        (MemoryError(), 1, "out of memory"),
        (PermissionError(13, "Permission denied", "out.csv"), 1, "out.csv: Permission denied"),
        (KeyError("w"), 1, "KeyError: 'w'"),
    ],
)
def test_a_failure_is_one_line(demo, capsys, error, status, message):
    def run(**options):
        raise error

    demo.run = run
    assert main(["demo"]) == status
    (line,) = capsys.readouterr().err.strip().splitlines()
    assert message in line


def test_debugging_shows_the_traceback(demo, monkeypatch):
    monkeypatch.setenv("MLMC_TORCH_DEBUG", "1")
    demo.run = lambda **options: 1 // 0
    with pytest.raises(ZeroDivisionError):
        main(["demo"])


@pytest.mark.filterwarnings("always")
def test_a_warning_is_one_line(demo, capsys):
    demo.run = lambda **options: warnings.warn("the bias is too large", stacklevel=1) or 0
    assert main(["demo"]) == 0
    assert capsys.readouterr().err == "mlmc-torch: warning: the bias is too large\n"


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes")
def test_a_closed_pipe_is_silent():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "mlmc_torch", "--version"]
    done = subprocess.run(command, stdout=writer, stderr=subprocess.PIPE, check=False)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
