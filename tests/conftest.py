import gc
import os

import pytest
import torch
from pretend_cuda import pretend_cuda

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    about = "run the tests that take a device on a make-believe GPU, in place of the CPU"
    parser.addoption("--pretend-cuda", action="store_true", help=about)


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported here stays for good, so the garbage collector need never look at it."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


@pytest.fixture(scope="session", autouse=True)
def _private_builds(tmp_path_factory):
    """Keep out of the user's cache. The workers of one run share their builds."""
    own = tmp_path_factory.getbasetemp()
    shared = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    os.environ["MLMC_TORCH_CACHE"] = str(shared / "cache")


@pytest.fixture
def seeded():
    """Seed torch's global generator for one test."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    if request.config.getoption("--pretend-cuda"):
        with pretend_cuda() as pretended:
            yield pretended
    else:
        yield torch.device(request.param)
