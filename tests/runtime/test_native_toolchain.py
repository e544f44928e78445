"""Builds leave nothing behind, can be stopped, and say what is wrong with the folder."""

import ctypes
import shutil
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
