import os

import pytest
import torch
from pretend_cuda import pretend_cuda

os.environ.setdefault("MPLBACKEND", "Agg")


def pytest_addoption(parser):
    about = "run the tests that take a device on a make-believe GPU, in place of the CPU"
    parser.addoption("--pretend-cuda", action="store_true", help=about)


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    if request.config.getoption("--pretend-cuda"):
        with pretend_cuda() as pretended:
            yield pretended
    else:
        yield torch.device(request.param)
