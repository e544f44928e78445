"""A level sampler that takes Sobol points."""

import math

import torch

import mlmc_torch as mt


class Smooth(mt.Problem):
    """P_l = exp(Z / 2) + 2^−l (1 + W_l) / 2, passed through a function. It counts its chunks."""

    mean = math.exp(1 / 8)
    sd = math.sqrt(math.exp(1 / 2) - math.exp(1 / 4))

    def __init__(self, quantity=None, chunk=2**14, on_chunk=None):
        self.quantity, self.chunk = quantity or (lambda x: x), chunk
        self.on_chunk, self.chunks = on_chunk, 0

    def chunk_size(self, level):
        return self.chunk

    def sample_level(self, level, n, generator):
        self.chunks += 1
        if self.on_chunk:
            self.on_chunk(self.chunks, n)
        z, *w = mt.quasi_normal(n, 3, generator, dtype=torch.float64).T
        fine, coarse = (
            self.quantity((z / 2).exp() + 2.0 ** (below - level) * (1 + w[below]) / 2)
            for below in (0, 1)
        )
        return mt.LevelSample(fine, coarse if level else None, cost=2.0**level)
