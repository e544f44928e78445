"""The map between a model's named, constrained parameters and one unconstrained vector."""

import copy
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import torch
from torch import Tensor
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import Transform, _InverseTransform

from mlmc_torch.bayes.model.batching.vectorise import vectorised
from mlmc_torch.bayes.model.bijections import transform_onto
from mlmc_torch.bayes.model.user_errors import call_explained
from mlmc_torch.runtime.layout import Layout, Named, Tree, as_tree, leaves

Rule: TypeAlias = Callable[[dict[str, Tensor]], Constraint | Transform]
Constraints: TypeAlias = Mapping[str, Constraint | Transform | Rule] | Constraint | Transform | None


class ParameterSpace:
    """Unconstrained vectors ``(..., dimension)``, seen as parameters shaped like ``init``."""

    def __init__(self, init: Named, constraints: Constraints) -> None:
        self._transforms = _transforms(init, constraints)
        self.layout = Layout.of(self._free(init))
        if not self.layout.size:
            raise ValueError(f"init must hold at least one parameter, got {self.layout.shapes}")

    def unconstrain(self, named: Named) -> Tensor:
        """Return the vector of one value of the parameters."""
        return self.layout.flatten(self._free(named))

    def constrain(self, x: Tensor) -> Tree:
        """Return the parameters, with the leading axes of ``x`` in front."""
        named = self.layout.split(x)
        for name, transform in self._transforms.items():
            if isinstance(transform, _Dependent):
                named[name] = transform.apply(named, x.shape[:-1])[0]
            else:
                named[name] = transform(named[name])
        return as_tree(named)

    def constrain_with_jacobian(self, x: Tensor) -> tuple[Tree, Tensor | float]:
        """Return the parameters and the log determinant of their Jacobian, ``x.shape[:-1]``."""
        named = self.layout.split(x)
        log_jacobian: Tensor | float = 0.0
        for name, transform in self._transforms.items():
            if isinstance(transform, _Dependent):
                named[name], terms = transform.apply(named, x.shape[:-1])
            else:
                free, named[name] = named[name], transform(named[name])
                terms = transform.log_abs_det_jacobian(free, named[name])
            log_jacobian = log_jacobian + terms.reshape(*x.shape[:-1], -1).sum(-1)
        return as_tree(named), log_jacobian

    def is_free(self, name: str | None) -> bool:
        """Whether this parameter has no constraint, and so is its own coordinates."""
        return name not in self._transforms

    def like(self, x: Tensor) -> "ParameterSpace":
        """Return the space with the tensors of its bounds on the device of ``x``, in its type."""
        space = copy.copy(self)
        space._transforms = {name: _moved(f, x) for name, f in self._transforms.items()}
        return space

    def _free(self, named: Named) -> Named:
        return named | {
            name: (f.at(named)[1] if isinstance(f, _Dependent) else f).inv(named[name])
            for name, f in self._transforms.items()
        }


@dataclass(frozen=True)
class _Dependent:
    """A constraint that ``rule`` makes from the parameters before ``name``.

    The Jacobian of the whole map is then triangular, so each parameter's own part is all it needs.
    """

    name: str
    earlier: tuple[str, ...]
    rule: Rule

    def at(self, named: Named) -> tuple[Any, Transform]:
        """Return the constraint and its bijection, for one value of the parameters."""
        constraint = self.rule({name: named[name] for name in self.earlier})
        return constraint, _moved(_bijection(self.name, constraint), named[self.name])

    def apply(self, named: Named, batch: torch.Size) -> tuple[Tensor, Tensor]:
        """Return the parameter and its log Jacobian. Those before it are constrained already."""
        if not batch:
            return self._apply_one(named)
        flat = {name: named[name].flatten(0, len(batch) - 1) for name in (*self.earlier, self.name)}
        value, terms = vectorised(self._apply_one, f"constraints[{self.name!r}]", flat)
        return value.unflatten(0, batch), terms.unflatten(0, batch)

    def _apply_one(self, named: Named) -> tuple[Tensor, Tensor]:
        constraint, transform = self.at(named)
        value = transform(free := named[self.name])
        terms = transform.log_abs_det_jacobian(free, value).sum()
        bounds = getattr(constraint, "base_constraint", constraint)
        if hasattr(bounds, "lower_bound") and hasattr(bounds, "upper_bound"):
            # torch would map onto an empty interval as if its ends were swapped.
            width = torch.zeros_like(value) + _moved(bounds.upper_bound - bounds.lower_bound, value)
            terms = torch.where((width > 0).all(), terms, -math.inf)
        return value, terms


def _moved(part: Any, like: Tensor) -> Any:
    """Copy a transform, with the tensors inside it moved to ``like``."""
    if isinstance(part, Tensor):
        return part.to(like.device, like.dtype if part.is_floating_point() else part.dtype)
    if type(part) in (list, tuple):
        return type(part)(_moved(item, like) for item in part)
    if isinstance(part, _InverseTransform):
        return _moved(part.inv, like).inv
    if isinstance(part, Transform | Constraint):
        part = copy.copy(part)
        if isinstance(part, Transform):
            # The cached inverse leads back to the original. Once Pyro is imported, copies keep it.
            part._inv = None
        vars(part).update({name: _moved(field, like) for name, field in vars(part).items()})
    return part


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


def _transforms(init: Named, constraints: Constraints) -> dict[str | None, Transform | _Dependent]:
    if constraints is None:
        return {}
    named: dict[Any, Any] = (
        dict(constraints) if isinstance(constraints, Mapping) else {None: constraints}
    )
    if unknown := [name for name in named if name not in init]:
        expected = "one constraint" if None in init else f"a dict with keys among {list(init)}"
        got = "one constraint" if unknown == [None] else f"the keys {unknown}"
        raise ValueError(f"constraints must match init: expected {expected}, got {got}")
    transforms: dict[str | None, Transform | _Dependent] = {}
    for index, (name, value) in enumerate(init.items()):
        if name not in named:
            continue
        constraint = named[name]
        if name is not None and _is_rule(constraint):
            earlier = {key: init[key] for key in list(init)[:index] if key is not None}
            about = f"constraints[{name!r}], which sees only the parameters before it in init,"
            call_explained(constraint, about, earlier)
            transforms[name] = dependent = _Dependent(name, tuple(earlier), constraint)
            constraint, transform = dependent.at(init)
        else:
            transforms[name] = transform = _moved(_bijection(name, constraint), value)
        _require_inside(name, value, _moved(constraint, value), transform)
    return transforms


def _is_rule(constraint: Any) -> bool:
    return callable(constraint) and not isinstance(constraint, Constraint | Transform | type)


def _require_inside(name: str | None, value: Tensor, constraint: Any, transform: Transform) -> None:
    supports = [x for x in (constraint, transform.codomain) if isinstance(x, Constraint)]
    inside = all(value.ndim >= x.event_dim and x.check(value).all() for x in supports)
    if not (inside and transform.inv(value).isfinite().all()):
        raise ValueError(
            f"{_label(name)} must lie strictly inside its constraint {constraint}, got {value}"
        )


def _bijection(name: str | None, constraint: Any) -> Transform:
    if isinstance(constraint, Transform) and constraint.bijective:
        return constraint
    if not isinstance(constraint, Constraint):
        raise TypeError(
            f"the constraint on {_label(name)} must come from mlmc_torch.constraints or "
            "torch.distributions.constraints, or be a bijective Transform, or a function of the "
            f"earlier parameters that returns one of those; got {constraint!r}"
        )
    try:
        return transform_onto(constraint)
    except NotImplementedError as error:
        raise ValueError(
            f"there is no bijection onto {constraint}, the constraint on {_label(name)}. "
            "Parameters must be continuous: sum discrete ones out of the likelihood"
        ) from error


def _label(name: str | None) -> str:
    return "init" if name is None else f"init[{name!r}]"
