"""The map between a model's named, constrained parameters and one unconstrained vector."""

import functools
from collections.abc import Mapping
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.distributions import biject_to
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import Transform

from mlmc_torch.runtime.layout import Layout, Tree, as_tree, leaves

Constraints: TypeAlias = Mapping[str, Constraint | Transform] | Constraint | Transform | None


class ParameterSpace:
    """Unconstrained vectors ``(..., dimension)``, seen as parameters shaped like ``init``."""

    def __init__(self, init: dict[str | None, Tensor], constraints: Constraints) -> None:
        self._transforms = _transforms(init, constraints)
        self.layout = Layout.of(self._free(init))
        if not self.layout.size:
            raise ValueError(f"init must hold at least one parameter, got {self.layout.shapes}")

    def unconstrain(self, named: dict[str | None, Tensor]) -> Tensor:
        """Return the vector of one value of the parameters."""
        return self.layout.flatten(self._free(named))

    def constrain(self, x: Tensor) -> Tree:
        """Return the parameters, with the leading axes of ``x`` in front."""
        named = self.layout.split(x)
        return as_tree(named | {name: f(named[name]) for name, f in self._transforms.items()})

    def constrain_with_jacobian(self, x: Tensor) -> tuple[Tree, Tensor | float]:
        """Return the parameters and the log determinant of their Jacobian, ``x.shape[:-1]``."""
        named = self.layout.split(x)
        log_jacobian: Tensor | float = 0.0
        for name, transform in self._transforms.items():
            free, named[name] = named[name], transform(named[name])
            terms = transform.log_abs_det_jacobian(free, named[name])
            log_jacobian = log_jacobian + terms.reshape(*x.shape[:-1], -1).sum(-1)
        return as_tree(named), log_jacobian

    def _free(self, named: dict[str | None, Tensor]) -> dict[str | None, Tensor]:
        return named | {name: f.inv(named[name]) for name, f in self._transforms.items()}


def starting_values(init: Any) -> dict[str | None, Tensor]:
    """Return ``init`` as detached tensors of one floating type, on one device."""
    given = dict(init) if isinstance(init, Mapping) else {None: init}
    for name, value in given.items():
        if not isinstance(value, Tensor):
            try:
                given[name] = torch.tensor(value)
            except (TypeError, RuntimeError, ValueError) as error:
                raise TypeError(
                    f"{_label(name)} must be a tensor, got {type(value).__name__}"
                ) from error
    named = leaves(given, "init")
    dtypes = [leaf.dtype for leaf in named.values() if leaf.is_floating_point()]
    dtype = functools.reduce(torch.promote_types, dtypes or [torch.get_default_dtype()])
    if dtype not in (torch.float32, torch.float64):
        raise TypeError(f"init must be float32 or float64, got {dtype}")
    device = accelerator_of(*named.values())
    return {name: leaf.detach().to(device, dtype, copy=True) for name, leaf in named.items()}


def accelerator_of(*tensors: Tensor) -> torch.device:
    """Return the device of the first tensor that is not on the CPU, or else the CPU."""
    return next((x.device for x in tensors if x.device.type != "cpu"), torch.device("cpu"))


def _transforms(
    init: dict[str | None, Tensor], constraints: Constraints
) -> dict[str | None, Transform]:
    if constraints is None:
        return {}
    named: dict[Any, Any] = (
        dict(constraints) if isinstance(constraints, Mapping) else {None: constraints}
    )
    if unknown := [name for name in named if name not in init]:
        expected = "one constraint" if None in init else f"a dict with keys among {list(init)}"
        got = "one constraint" if unknown == [None] else f"the keys {unknown}"
        raise ValueError(f"constraints must match init: expected {expected}, got {got}")
    transforms = {name: _bijection(name, constraint) for name, constraint in named.items()}
    for name, transform in transforms.items():
        value = init[name]
        inside = transform.codomain.check(value).all() and transform.inv(value).isfinite().all()
        if not inside:
            raise ValueError(
                f"{_label(name)} must lie strictly inside its constraint {named[name]}, got {value}"
            )
    return transforms


def _bijection(name: str | None, constraint: Any) -> Transform:
    if isinstance(constraint, Transform) and constraint.bijective:
        return constraint
    if not isinstance(constraint, Constraint):
        raise TypeError(
            f"the constraint on {_label(name)} must come from torch.distributions.constraints, "
            f"or be a bijective Transform, got {constraint!r}"
        )
    try:
        return biject_to(constraint)
    except NotImplementedError as error:
        raise ValueError(
            f"torch has no bijection onto {constraint}, the constraint on {_label(name)}. "
            "Parameters must be continuous; write a covariance as positive scales and a "
            "corr_cholesky factor"
        ) from error


def _label(name: str | None) -> str:
    return "init" if name is None else f"init[{name!r}]"
