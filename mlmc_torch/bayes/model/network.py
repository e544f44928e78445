"""A torch module as a likelihood, with some of its parameters random."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from mlmc_torch.runtime.parallel.workers import EXCLUSIVE

Selection: TypeAlias = str | nn.Module | Tensor | Iterable[str | nn.Module | Tensor] | None

_BLOCK_VALUES, _MOST_ROWS = 2**20, 1024


class NetworkLikelihood(nn.Module):
    """``(params, inputs, *targets) -> (rows,)`` through a private copy of a module."""

    def __init__(
        self, module: nn.Module, log_likelihood: Callable[..., Tensor], parameters: Selection
    ) -> None:
        super().__init__()
        if not isinstance(module, nn.Module):
            raise TypeError(f"module must be a torch.nn.Module, got {type(module).__name__}")
        _require_evaluation_mode(module)
        self.names = _select(module, parameters)
        self.module = copy.deepcopy(module).requires_grad_(False)
        self.module.zero_grad()
        _allow_gradients(self.module)
        self.log_likelihood = log_likelihood

    def initial(self) -> dict[str, Tensor]:
        """Return the present values of the random parameters."""
        return {name: self.module.get_parameter(name) for name in self.names}

    def frozen(self) -> list[Tensor]:
        """Return the other parameters."""
        return [p for name, p in self.module.named_parameters() if name not in self.names]

    def output(self, params: dict[str, Tensor], *inputs: Tensor) -> Any:
        """Run the module with the random parameters set to ``params``."""
        # The module holds ``params`` for as long as the call lasts.
        with EXCLUSIVE:
            return functional_call(self.module, params, inputs)

    def forward(self, params: dict[str, Tensor], inputs: Tensor, *targets: Tensor) -> Tensor:
        return self.log_likelihood(self.output(params, inputs), *targets)


def block_rows(width: int) -> int:
    """Return how many rows of ``width`` numbers go through a module at a time."""
    return min(max(_BLOCK_VALUES // max(width, 1), 8), _MOST_ROWS)


def _allow_gradients(module: nn.Module) -> None:
    """Change options that leave the outputs as they are, and would stop a dense gradient."""
    for part in module.modules():
        if isinstance(part, nn.Embedding | nn.EmbeddingBag):
            part.sparse = False
        elif isinstance(part, nn.RNNBase) and not part.training:
            # cuDNN differentiates a recurrent layer in training mode alone.
            part.dropout, part.training = 0.0, True


def _require_evaluation_mode(module: nn.Module) -> None:
    for name, part in module.named_modules():
        drops = isinstance(part, _DropoutNd) and part.p > 0
        if part.training and (drops or isinstance(part, _BatchNorm | nn.RReLU)):
            raise ValueError(
                f"layer {name!r} ({type(part).__name__}) is in training mode. Dropout and batch "
                "norm then make a row's likelihood random, or dependent on its batch: call "
                "module.eval() first"
            )


def _select(module: nn.Module, selection: Selection) -> list[str]:
    """Return the names of the chosen parameters, in the module's order."""
    named = dict(module.named_parameters())
    chosen: list[Tensor]
    if selection is None:
        chosen = [p for p in named.values() if p.requires_grad] or list(named.values())
    else:
        items = [selection] if isinstance(selection, str | nn.Module | Tensor) else selection
        chosen = [p for item in items for p in _parameters_of(module, item)]
    identities = {id(parameter) for parameter in chosen}
    names = [name for name, parameter in named.items() if id(parameter) in identities]
    if not names or len(names) < len(identities):
        raise ValueError(
            f"parameters must select one or more of the module's own parameters: {list(named)}"
        )
    return names


def _parameters_of(module: nn.Module, item: str | nn.Module | Tensor) -> list[Tensor]:
    if not isinstance(item, str):
        return list(item.parameters()) if isinstance(item, nn.Module) else [item]
    named = dict(module.named_parameters(remove_duplicate=False))
    found: list[Tensor] = [p for name, p in named.items() if f"{name}.".startswith(f"{item}.")]
    if not found:
        raise ValueError(f"the module has no parameter or layer {item!r}; it has {list(named)}")
    return found
