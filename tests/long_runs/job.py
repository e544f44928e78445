"""A script for torchrun: job.py FOLDER [die]."""

import os
import signal
import sys
from pathlib import Path

import torch

import mlmc_torch as mt
from mlmc_torch.runtime.persistence import checkpoint

checkpoint.MIN_INTERVAL_SECONDS, checkpoint._WORK_PER_SAVE = 0, 0
folder, dies = Path(sys.argv[1]), sys.argv[2:] == ["die"]
rank, attempt = (int(os.environ.get(name, "0")) for name in ("RANK", "TORCHELASTIC_RESTART_COUNT"))
X = torch.randn(60, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
calls = []


def quantity(w):
    calls.append(1)
    # Chunks go to whichever rank is free, so on a busy machine this one may get only a few.
    if dies and rank == 1 and not attempt and len(calls) >= 10 and (folder / "run").exists():
        os.kill(os.getpid(), signal.SIGKILL)
    return w


posterior = mt.LogisticRegression(X, X[:, 0] > X[:, 1].sin())
problem = mt.PosteriorExpectation(posterior, quantity, sampler=mt.KineticSGLD())
result = mt.estimate(problem, sd_tol=0.003, seed=0, checkpoint=folder / "run")
result.save(folder / f"{rank}.safetensors")
(folder / f"{rank}.txt").write_text(f"{attempt} {len(calls)}")
