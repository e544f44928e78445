"""Multi-index Monte Carlo: heat in a cube whose conductivity is random in each direction.

The temperature solves −Σ aₖ ∂²u/∂xₖ² = 1, with u = 0 on the walls and independent lognormal aₖ.
The output is 100 times the mean temperature. Finite differences take 2^(level + 1) cells along each
axis, and each axis has a level of its own. A sine transform solves them, at a cost of one for each
cell.
"""

import argparse
import math

import numpy as np
import torch
from scipy import integrate

import mlmc_torch as mt

SIGMA = 0.5


def modes(cells: int, like: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the eigenvalues of the second difference, and each mode's share of a constant."""
    # A constant has no part in the even modes.
    angles = torch.arange(1, cells, 2).to(like) * math.pi / (2 * cells)
    return (2 * cells * angles.sin()) ** 2, 2 / (cells * angles.tan()) ** 2


class HeatedCube(mt.MultiIndexProblem):
    """The mean temperature, times 100."""

    axes = ("x", "y", "z")
    weak_order = 2.0

    def __init__(self, device="cpu"):
        self.device = torch.device(device)
        self.true_value = torch.tensor(true_mean())

    def sample_indices(self, indices, n, generator):
        normals = torch.randn(3, n, generator=generator, dtype=torch.float64, device=self.device)
        return [self.solve((SIGMA * normals).exp(), index) for index in indices]

    def index_cost(self, index):
        return 8 * 2 ** sum(index)

    def solve(self, a, index):
        (x, u), (y, v), (z, w) = (modes(2 << level, a) for level in index)
        a = a[..., None, None, None]
        eigenvalues = a[0] * x[:, None, None] + a[1] * y[:, None] + a[2] * z
        return 100 * (1 / eigenvalues) @ w @ v @ u


def true_mean() -> float:
    """Integrate over time the heat that is left in the cube, a product over its three axes."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    odd = np.pi * np.arange(1, 400, 2)

    def left_in_a_slab(t):
        return weights @ np.exp(-np.outer(t * np.exp(SIGMA * nodes), odd**2)) @ (8 / odd**2)

    return 100 * integrate.quad(lambda t: (left_in_a_slab(t) / weights.sum()) ** 3, 0, np.inf)[0]


if __name__ == "__main__":
    import matplotlib.pyplot as plt

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a run of a few seconds")
    parser.add_argument("--output", default="multi_index_pde.png", help="where to save the plot")
    arguments = parser.parse_args()

    problem = HeatedCube()
    result = mt.estimate(problem, atol=0.02 if arguments.quick else 0.0005, seed=0)
    print(f"{result}\nThe true value is {problem.true_value:.5f}.\n")
    print(result.levels[["level_x", "level_y", "level_z", "samples", "mean", "variance"]])
    result.plot()
    plt.savefig(arguments.output, dpi=120)
    print(f"Saved {arguments.output}")
