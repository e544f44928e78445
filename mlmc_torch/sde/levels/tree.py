"""Discrete increments, with level 0 summed exactly over every path that they can take."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from mlmc_torch.multilevel.problem import LevelSample
from mlmc_torch.runtime.deadline import check_deadline
from mlmc_torch.runtime.layout import Layout, leaves
from mlmc_torch.sde.levels.uniform import Levels
from mlmc_torch.sde.model import PathModel
from mlmc_torch.sde.noise import DiscreteLaw

# The most leaves in the tree of level 0 and in those that measure its bias, together.
_MAX_LEAVES = 2**26
_DEFAULT_LEAVES, _DEFAULT_STEPS = 2**22, 8
# The mismatch falls at least fourfold a level for a smooth quantity, which sums to 4 / 3 of the
# first. This allows for threefold.
_ALL_LEVELS = 1.5
_BIAS_CAUSE = (
    "discrete increments leave a bias between levels; use a smaller step_size, "
    "increments='four-point' or Gaussian increments"
)


class Branches(NamedTuple):
    """The increments ``(k, width)`` that one step can take, and their probabilities ``(k,)``."""

    noise: Tensor
    probability: Tensor


@dataclass(eq=False, kw_only=True)
class TreeLevels(Levels):
    """Levels whose level 0 has the known ``expectation``, ``(components,)``, at ``tree_cost``."""

    expectation: Tensor
    tree_cost: float

    def sample_level(self, level: int, n: int, generator: Generator) -> LevelSample:
        """Draw ``n`` coupled values of ``level``, or repeat the expectation of level 0."""
        if level:
            return super().sample_level(level, n, generator)
        named = leaves(self.model.observe(self.model.dynamics.probe.x), "the quantity")
        value = self.expectation.to(next(iter(named.values())).dtype)
        rows = Layout.of(named, 1).unflatten(value.expand(n, -1))
        return LevelSample(rows, None, self.tree_cost, exact=True)


def tree_steps(model: PathModel, steps: int | None) -> int:
    """Return ``steps`` if its tree is small enough, or choose as many as are cheap."""
    width = model.integrator.bind(model.dynamics, 1.0, 0.0).width
    points = len(_law(model).atoms)

    def size(steps: int) -> int:
        return steps * points ** min(width * (steps + 1), 64)

    if steps is None:
        cheap = (n for n in range(_DEFAULT_STEPS, 0, -1) if size(n) <= _DEFAULT_LEAVES)
        steps = next(cheap, 1)
    if size(steps) > _MAX_LEAVES:
        most = max((n for n in range(1, 32) if size(n) <= _MAX_LEAVES), default=0)
        remedy = f"take at most {most} steps on level 0, or " if most else ""
        raise ValueError(
            f"the tree of level 0 is too large to sum: {steps} steps of {width} {points}-point "
            f"increments have {points}^{width * steps} paths; {remedy}use increments='gaussian'"
        )
    return steps


def sum_coarsest_level(levels: Levels, generator: Generator) -> TreeLevels:
    """Sum level 0, and measure how it changes when it is the coarse member of level 1.

    There its increments are merged pairs. The tree of those is far too large, so they replace the
    plain increments one step at a time, and the changes add up to a bias that no finer level
    removes.
    """
    steps, tree = tree_steps(levels.model, levels.steps(0)), _Tree(levels, generator)
    expectation = tree.total([tree.plain] * steps)
    tree_cost = tree.cost
    changes = [
        tree.total([tree.merged if step == replaced else tree.plain for step in range(steps)])
        - expectation
        for replaced in range(steps)
    ]
    return levels.charged(tree.cost - tree_cost).becoming(
        TreeLevels,
        retreats=0,
        extra_bias_cause=_BIAS_CAUSE,
        may_skip_levels=False,
        expectation=expectation,
        fixed_bias=_ALL_LEVELS * torch.stack(changes).abs().sum(0).nan_to_num(0.0).cpu(),
        tree_cost=tree_cost,
    )


class _Tree:
    """Sums the quantity over all paths of level 0, depth first so that memory stays flat."""

    def __init__(self, levels: Levels, generator: Generator) -> None:
        self.model, self.scheme, self.chunk = levels.model, levels.scheme(0), levels.chunk_size(0)
        self.root, self.cost = self.model.start(1, generator), 0.0
        width = self.scheme.width
        self.plain, pairs = self._branches(width), self._branches(2 * width)
        merged = levels.scheme(1).coarsen(pairs.noise[:, :width], pairs.noise[:, width:], generator)
        self.merged = Branches(merged, pairs.probability)

    def total(self, plan: list[Branches]) -> Tensor:
        """Return the expectation ``(components,)`` when step k takes the branches ``plan[k]``."""
        return self._descend(plan, 0, self.root, self.root.new_ones(1, dtype=torch.float64))

    def _descend(self, plan: list[Branches], depth: int, x: Tensor, weight: Tensor) -> Tensor:
        if depth == len(plan):
            return weight @ self.model.observe_flat(x).double()
        check_deadline()
        (noise, probability), scheme = plan[depth], self.scheme
        block, parts = max(1, self.chunk // len(noise)), []
        for states, weights in zip(x.split(block), weight.split(block), strict=True):
            state = scheme.enter(states.repeat_interleave(len(noise), dim=0))
            state = scheme.step(depth * scheme.step_size, state, noise.repeat(len(states), 1))
            self.cost += len(states) * len(noise) * scheme.cost
            weights = torch.outer(weights, probability).flatten()
            parts.append(self._descend(plan, depth + 1, scheme.leave(state), weights))
        return torch.stack(parts).sum(0)

    def _branches(self, width: int) -> Branches:
        outcomes = list(itertools.product(_law(self.model).atoms.items(), repeat=width))
        table = torch.tensor(outcomes, dtype=torch.float64, device=self.root.device)
        return Branches(table[..., 0].to(self.root), table[..., 1].prod(1))


def _law(model: PathModel) -> DiscreteLaw:
    assert isinstance(model.dynamics.draw, DiscreteLaw), "only discrete increments have a tree"
    return model.dynamics.draw
