"""A level sampler of your own: flow through a square of rock with random permeability a(x, y).

The pressure solves ∇·(a ∇u) = 0, with u = 1 on the left, u = 0 on the right, and no flow through
the top and bottom. The output is the log of the total flow k. Level l has 4 · 2^l cells a side.

Keller's duality says that k(a) · k(1 / a, turned by 90°) = 1. Both fields have the same law here,
so log k is symmetric about zero: its true mean and median are 0.
"""

import argparse
import math

import torch

import mlmc_torch as mt

MODES = 4


def permeability(weights: torch.Tensor, cells: int) -> torch.Tensor:
    """Return exp of a cosine series at the cell centres: (n, MODES, MODES) to (n, cells, cells)."""
    like = {"dtype": weights.dtype, "device": weights.device}
    modes, centres = torch.arange(MODES, **like), (torch.arange(cells, **like) + 0.5) / cells
    basis = torch.exp(-(modes**2) / 8) * torch.cos(math.pi * centres[:, None] * modes)
    return torch.exp(basis @ weights @ basis.T)


def total_flow(a: torch.Tensor) -> torch.Tensor:
    """Solve by finite volumes, eliminating one column of cells at a time from the right.

    ``a`` is (n, x, y). ``onward`` maps the pressures of a column to the flows on its right.
    """
    across = 2 / (1 / a[:, :-1] + 1 / a[:, 1:])
    along = 2 / (1 / a[:, :, :-1] + 1 / a[:, :, 1:])
    inlets = torch.cat([2 * a[:, :1], across], dim=1)
    differences = torch.eye(a.shape[2], dtype=a.dtype, device=a.device).diff(dim=0)
    onward = (2 * a[:, -1]).diag_embed()
    for column in reversed(range(a.shape[1])):
        inlet = inlets[:, column].diag_embed()
        balance = inlet + onward + differences.T @ (along[:, column, :, None] * differences)
        onward = inlet - inlets[:, column, :, None] * torch.linalg.solve_ex(balance, inlet).result
    return onward.sum((1, 2))


class RandomRock(mt.Problem):
    """The log of the total flow."""

    weak_order = 2.0
    max_level = 5
    true_value = torch.tensor(0.0)

    def __init__(self, device="cpu"):
        self.device = torch.device(device)

    def sample_level(self, level, n, generator):
        shape, cells = (n, MODES, MODES), 4 * 2**level
        weights = torch.randn(shape, generator=generator, dtype=torch.float64, device=self.device)
        weights[:, 0, 0] = 0  # This mode would only scale the flow.
        fine = total_flow(permeability(weights, cells)).log()
        coarse = total_flow(permeability(weights, cells // 2)).log() if level else None
        return mt.LevelSample(fine, coarse, cost=cells**3)

    def chunk_size(self, level):
        return 2**14 // 4**level

    def describe(self, level):
        return {"cells": 4 * 2**level}


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--output", default="elliptic_pde.png", help="where to save the plot")
    arguments = parser.parse_args()

    problem = RandomRock()
    result = mt.estimate(problem, atol=0.02 if arguments.quick else 0.003, seed=0)
    print(f"The mean of log k, which is 0:\n{result}\n")
    quartiles = mt.estimate_quantiles(
        problem, [0.25, 0.5, 0.75], atol=0.08 if arguments.quick else 0.02, seed=0
    )
    print(f"Its quartiles, which are symmetric about 0:\n{quartiles}\n")
    result.plot()
    plt.savefig(arguments.output, dpi=120)
    print(f"Saved {arguments.output}")
