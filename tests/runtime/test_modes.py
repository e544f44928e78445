"""torch's two sets of precision switches, inside a run and after it."""

import pytest
import torch
from torch import backends

from mlmc_torch.runtime.modes import numerical_mode

CUDNN, MKLDNN = backends.cudnn, backends.mkldnn
OWNERS = backends.cuda.matmul, CUDNN.conv, CUDNN.rnn, MKLDNN.matmul, MKLDNN.conv, MKLDNN.rnn


def precisions():
    return [owner.fp32_precision for owner in OWNERS]


@pytest.fixture(autouse=True)
def _defaults_afterwards():
    yield
    torch.set_float32_matmul_precision("highest")
    for owner in (backends, *OWNERS):
        owner.fp32_precision = "none"
    CUDNN.allow_tf32 = True


@pytest.mark.parametrize("level", ["highest", "high", "medium"])
def test_the_older_switches_stay_readable(level):
    torch.set_float32_matmul_precision(level)
    before = precisions()
    with numerical_mode():
        assert set(precisions()) <= {"ieee", "none"}
        assert not backends.cuda.matmul.allow_tf32
        assert not CUDNN.allow_tf32
    assert (torch.get_float32_matmul_precision(), precisions()) == (level, before)


def test_the_switch_for_all_backends_is_overruled_and_then_works_again():
    backends.fp32_precision = "tf32"
    with numerical_mode():
        assert set(precisions()) == {"ieee"}
    assert set(precisions()) == {"tf32"}
    backends.fp32_precision = "ieee"
    assert backends.cuda.matmul.fp32_precision == MKLDNN.matmul.fp32_precision == "ieee"
