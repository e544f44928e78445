"""One changed value is noticed, wherever a script keeps its data."""

import numpy as np
import pandas as pd
import pytest
import torch

from mlmc_torch.runtime.recognition.identity import data_checksum

SCRIPTS = {
    "global": "root = lambda: X",
    "global dict": "data = {'X': X}\nroot = lambda: data",
    "helper": "def helper(): return X\nroot = lambda: helper()",
    "inner function": "root = lambda: (lambda: X)()",
    "method": "class Own:\n def sample_level(self): return X\nroot = Own()",
    "class attribute": "class Own:\n data = X\nroot = Own()",
    "slots": "class Own:\n __slots__ = 'x'\nroot = Own()\nroot.x = X",
    "keyword default": "def root(*, x=X): pass",
    "frame": "root = pd.DataFrame(X).assign(name='a')",
    "text": "root = pd.Series(X[:, 1]).astype(str)",
    "transposed": "root = torch.tensor(X).T",
    "column": "root = torch.tensor(X)[:, 1]",
    "bfloat16": "root = torch.tensor(X).bfloat16()",
    "sparse": "root = torch.tensor(X).to_sparse()",
    "deep module": "root = torch.nn.Module()\nroot.register_buffer('x', torch.tensor(X))\n"
    "for _ in range(9): root = torch.nn.Sequential(root)",
}


def checksum(script, X):
    namespace = {"X": X, "pd": pd, "torch": torch, "__name__": "__main__"}
    exec(script, namespace)
    return data_checksum(namespace["root"])


@pytest.mark.parametrize("script", SCRIPTS.values(), ids=SCRIPTS)
def test_one_changed_value_changes_the_checksum_and_a_comment_does_not(script):
    X = np.random.default_rng(0).normal(size=(40, 3))
    changed = X.copy()
    changed[17, 1] += 0.1
    assert checksum(script, X) == checksum(f"# Edited.\n{script}", X.copy())
    assert checksum(script, X) != checksum(script, changed)
