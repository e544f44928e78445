"""Builds are kept safely, can be stopped, and say what is wrong with the folder."""

import ctypes
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from mlmc_torch.runtime.deadline import OutOfTimeError, time_limit
from mlmc_torch.runtime.native import toolchain

pytestmark = pytest.mark.skipif(not shutil.which("g++"), reason="needs a C++ compiler")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    folder = tmp_path / "a folder's name, é"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    monkeypatch.setenv("TMPDIR", str(folder))
    return folder


def answer(number):
    source = f'extern "C" int answer() {{ return {number}; }}'
    return toolchain.build(source, torch.float32).answer()


def test_threads_build_at_once_in_any_folder_and_leave_it_empty(folder):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(answer, [11, 12, 11, 13])) == [11, 12, 11, 13]
    assert not list(folder.iterdir())


@pytest.mark.parametrize("stop", [OutOfTimeError, KeyboardInterrupt])
def test_a_build_can_be_stopped_and_leaves_nothing(stop, folder, tmp_path, monkeypatch):
    compiler, finished = tmp_path / "slow compiler", tmp_path / "finished"
    compiler.write_text(f'#!/bin/sh\ntouch "$TMPDIR/scratch"\nsleep 20\ntouch "{finished}"\n')
    compiler.chmod(0o755)
    monkeypatch.setenv("CXX", str(compiler))

    def interrupt():
        if list(folder.rglob("scratch")):
            raise KeyboardInterrupt

    if stop is KeyboardInterrupt:
        monkeypatch.setattr(toolchain, "check_deadline", interrupt)
    with pytest.raises(stop), time_limit(0.2):
        answer(4)
    assert not finished.exists()
    assert not list(folder.iterdir())


def test_a_folder_that_cannot_be_written_or_run_from_names_the_remedy(folder, monkeypatch):
    assert answer(1) == 1

    def refuse(path):
        raise OSError("failed to map segment from shared object")

    monkeypatch.setattr(ctypes, "CDLL", refuse)
    with pytest.raises(toolchain.NoCompilerError, match=r"failed to map.*TMPDIR"):
        answer(2)
    folder.rmdir()
    with pytest.raises(toolchain.NoCompilerError, match="TMPDIR"):
        answer(2)


@pytest.fixture
def kept(tmp_path, monkeypatch):
    """Return the cache, and a count of the compiler's runs. It is called through a launcher."""
    launcher, log = tmp_path / "launcher", tmp_path / "log"
    launcher.write_text(f'#!/bin/sh\necho >> "{log}"\nexec "$@"\n')
    launcher.chmod(0o755)
    log.touch()
    monkeypatch.setenv("CXX", f"{launcher} g++")
    monkeypatch.setenv("MLMC_TORCH_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(toolchain, "_build", toolchain._build.__wrapped__)
    return tmp_path / "cache" / "builds", lambda: len(log.read_text())


def test_a_build_is_made_once_for_each_source_compiler_and_processor(kept, monkeypatch):
    builds, runs = kept
    assert ([answer(5), answer(5), answer(6)], runs()) == ([5, 5, 6], 2)
    assert builds.stat().st_mode & 0o777 == 0o700
    monkeypatch.setenv("CXX", f"{toolchain._compiler()[0]} g++ -g")
    assert (answer(5), runs()) == (5, 3)
    monkeypatch.setattr(toolchain.platform, "machine", lambda: "another")
    assert (answer(5), runs()) == (5, 4)


def test_a_damaged_build_is_made_again(kept):
    builds, runs = kept
    answer(7)
    (build,) = builds.iterdir()
    build.write_bytes(build.read_bytes()[:4096])
    assert (answer(7), answer(7), runs()) == (7, 7, 2)


@pytest.mark.parametrize("cause", ["shared", "turned off"])
def test_a_folder_that_is_not_private_is_not_used(cause, kept, monkeypatch):
    builds, runs = kept
    answer(8)
    if cause == "shared":
        builds.chmod(0o777)
    else:
        monkeypatch.setenv("MLMC_TORCH_CACHE", "")
    assert (answer(8), answer(9), runs(), len(list(builds.iterdir()))) == (8, 9, 3, 1)


def test_processes_store_one_build_at_once(kept, tmp_path):
    (library := tmp_path / "library").write_bytes(bytes(2**20))
    script = (
        "import runpy, pathlib, sys; cache = runpy.run_path(sys.argv[1])\n"
        "for _ in range(20):\n"
        "    cache['keep']('key', pathlib.Path(sys.argv[2])); assert cache['find']('key')"
    )
    command = [sys.executable, "-c", script, toolchain.cache.__file__, library]
    jobs = [subprocess.Popen(command) for _ in range(3)]
    assert [job.wait() for job in jobs] == [0, 0, 0]
    assert len(list(kept[0].iterdir())) == 1
