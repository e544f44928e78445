"""Level samplers with known means, variances and rates, and a prior for networks."""

import torch

import mlmc_torch as mt


def normal_prior(params):
    return -0.5 * sum(value.square().sum() for value in params.values())


class Geometric(mt.Problem):
    """P_l = 1 + Z + bias 2^(−alpha l) + noise 2^(−beta l / 2) W_l, passed through a function."""

    def __init__(self, alpha=1.0, beta=2.0, bias=0.5, noise=0.3, quantity=None, device="cpu"):
        self.alpha, self.beta, self.bias, self.noise = alpha, beta, bias, noise
        self.quantity = quantity or (lambda x: x)
        self.device = torch.device(device)

    def sample_level(self, level, n, generator):
        z, *w = torch.randn(3, n, generator=generator, dtype=torch.float64, device=self.device)
        fine = self.value(level, z, w[0])
        coarse = self.value(level - 1, z, w[1]) if level else None
        return mt.LevelSample(fine, coarse, cost=2.0**level)

    def value(self, level, z, w):
        error = self.bias * 2 ** (-self.alpha * level)
        return self.quantity(1 + z + error + self.noise * 2 ** (-self.beta * level / 2) * w)


def _outputs(x):
    """Return outputs with the means 1 and −3, given one with the mean 1, and the constant 7."""
    return {"x": torch.stack([x, -3 * x], 1), "constant": torch.full_like(x, 7)}


class _TwoAxes(mt.MultiIndexProblem):
    axes = ("a", "b")

    def sample_indices(self, indices, n, generator):
        z, u, v = 0.3 * torch.randn(3, n, generator=generator, dtype=torch.float64)
        return [_outputs(z + (1 + (1 + u) / 2**a) * (1 + (1 + v) / 4**b)) for a, b in indices]

    def index_cost(self, index):
        return 2 ** sum(index)


def _with_order():
    problem = Geometric(beta=1, bias=2, noise=0.1, quantity=lambda x: _outputs((x + 1) / 2))
    problem.weak_order = 1.0
    return problem


def _nested():
    def normal(*shape, generator):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    return mt.NestedExpectation(
        lambda n, generator: normal(n, generator=generator),
        lambda y, m, generator: y[:, None] + normal(len(y), m, generator=generator) / 2,
        lambda mean: _outputs(mean.abs() * (torch.pi / 2) ** 0.5),
    )


# Problems of those outputs, each with its method.
SUMS = {
    "richardson": lambda: (_with_order(), "richardson"),
    "nested": lambda: (_nested(), "multilevel"),
    "multi-index": lambda: (_TwoAxes(), "multilevel"),
}
