"""The constraint on each latent site of a Pyro model, and values to start from."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from warnings import catch_warnings

import torch
from pyro import distributions as dist
from torch import Tensor
from torch.distributions import Independent, TransformedDistribution, VonMises, constraints
from torch.distributions.constraints import Constraint
from torch.distributions.transforms import ComposeTransform, Transform, _InverseTransform

from mlmc_torch.bayes.from_pyro.program import Program, Site, changing_sites
from mlmc_torch.bayes.model.bijections import circular, transform_onto
from mlmc_torch.bayes.model.parameters import _moved

_PRIOR_DRAWS = 31
_CACHES = "_inv", "_cached_x_y"
# How far from 0 further starts are tried, unconstrained, when the data rule out the first two.
_OFFSETS = 1.0, -1.0, 3.0, -3.0, 9.0, -9.0


def constraint_of(name: str, distribution: Any) -> Constraint | Transform:
    """Return the set that a latent site lives in, or a map onto it."""
    while isinstance(distribution, Independent | dist.MaskedDistribution):
        distribution = distribution.base_dist
    support = _elementwise(distribution.support)
    if support.is_discrete:
        raise ValueError(
            f"the latent site {name!r} is discrete ({type(distribution).__name__}), and only "
            "continuous ones can be sampled. If it is data, give it obs=. Otherwise sum it out, "
            "as MixtureSameFamily does, or with logsumexp and pyro.factor"
        )
    if isinstance(distribution, dist.Delta) or support is dist.constraints.sphere:
        raise ValueError(
            f"the latent site {name!r} ({type(distribution).__name__}) has no density on an open "
            "set. Sample a continuous variable, and compute this one with pyro.deterministic"
        )
    if isinstance(distribution, VonMises):
        return circular
    if isinstance(distribution, TransformedDistribution):
        # torch declares the last transform's whole range, however little of it the base reaches.
        maps, inner = distribution.transforms, _elementwise(distribution.base_dist.support)
        is_loose = type(distribution).support is TransformedDistribution.support
        if is_loose and inner is not constraints.real and all(f.bijective for f in maps):
            return ComposeTransform([transform_onto(inner), *maps])
    return support


def _elementwise(support: Any) -> Any:
    wrappers = constraints.independent, constraints.MixtureSameFamilyConstraint
    while isinstance(support, wrappers):
        support = support.base_constraint
    return support


@dataclass
class _Start:
    """Chooses each site's value as the model runs: ``offset``, unconstrained.

    With ``typical``, the value is pulled into the prior's interquartile range. With
    ``uneven``, no two elements are equal.
    """

    like: Tensor
    offset: float = 0.0
    typical: bool = False
    uneven: bool = False
    log_jacobian: float = 0.0

    def __call__(self, name: str, distribution: Any) -> Tensor:
        constraint = constraint_of(name, distribution)
        shape = distribution.batch_shape + distribution.event_shape
        if constraint is circular:
            return self.like.new_full(shape, self.offset)
        transform = _moved(_onto(name, constraint), self.like)
        free = self.like.new_full(transform.inverse_shape(shape), self.offset)
        if self.uneven:
            free = free * torch.arange(free.numel()).to(free).cos().view(free.shape)
        if self.typical:
            free = _pulled(free, transform, distribution)
        value = transform(free)
        self.log_jacobian += float(transform.log_abs_det_jacobian(free, value).sum())
        return value


def _onto(name: str, constraint: Constraint | Transform) -> Transform:
    try:
        return constraint if isinstance(constraint, Transform) else transform_onto(constraint)
    except NotImplementedError as error:
        raise ValueError(
            f"there is no bijection onto {constraint}, the support of the latent site {name!r}"
        ) from error


def _pulled(free: Tensor, transform: Transform, distribution: Any) -> Tensor:
    try:
        draws = transform.inv(distribution.sample((_PRIOR_DRAWS,)).to(free)).sort(0).values
    except NotImplementedError:
        return free
    pulled = free.clamp(draws[_PRIOR_DRAWS // 4], draws[-1 - _PRIOR_DRAWS // 4])
    return torch.where(pulled.isfinite(), pulled, free)


def starting_sites(program: Program, like: Tensor) -> dict[str, Site]:
    """Return the sites at the better of 0 and a typical value of the prior, or else further out."""
    tried: list[tuple[float, dict[str, Site]]] = []
    starts = [_Start(like), _Start(like, typical=True), *(_Start(like, x) for x in _OFFSETS)]
    on_gpu = like.is_cuda and torch.cuda.is_initialized()
    with torch.random.fork_rng([like.device] if on_gpu else []), catch_warnings(action="ignore"):
        torch.default_generator.manual_seed(0)
        if on_gpu:
            torch.cuda.default_generators[like.get_device()].manual_seed(0)
        for start in starts:
            sites = program.run(start)
            total = start.log_jacobian + sum(float(x.log_prob().sum()) for x in sites.values())
            tried.append((total if math.isfinite(total) else -math.inf, sites))
            if len(tried) > 1 and max(total for total, _ in tried) > -math.inf:
                break
    return max(tried, key=lambda pair: pair[0])[1]


def nearby_sites(program: Program, sites: dict[str, Site], like: Tensor) -> list[dict[str, Site]]:
    """Return the sites at two more values, having checked that they are the same sites."""
    runs = [program.run(_Start(like, offset, uneven=True)) for offset in (0.7, -0.4)]
    for name in sorted({name for run in (sites, *runs) for name in run}):
        if len({run[name].value.shape if name in run else None for run in (sites, *runs)}) > 1:
            raise ValueError(changing_sites(name))
    return runs


def declared_constraints(
    program: Program, sites: dict[str, Site], nearby: list[dict[str, Site]]
) -> dict[str, Any]:
    """Return each latent's constraint, as a `Support` where it moves with the earlier ones."""
    found: dict[str, Any] = {}
    for name in (name for name, site in sites.items() if not site.observed):
        here, *others = (constraint_of(name, run[name].distribution) for run in (sites, *nearby))
        pairs = (pair for x in others for pair in zip(_tensors(here), _tensors(x), strict=True))
        if not all(torch.equal(*pair) for pair in pairs):
            found[name] = Support(program, name)
        elif here is not constraints.real:
            found[name] = here
    return found


def _tensors(part: Any) -> Iterator[Tensor]:
    """Yield the tensors inside a constraint or a transform."""
    if isinstance(part, Tensor):
        yield part
    elif isinstance(part, _InverseTransform):
        yield from _tensors(part.inv)
    elif isinstance(part, Transform | Constraint):
        yield from _tensors([x for name, x in vars(part).items() if name not in _CACHES])
    elif isinstance(part, list | tuple):
        yield from (tensor for item in part for tensor in _tensors(item))


@dataclass(frozen=True)
class Support:
    """The constraint on the site ``name``, found by running the model as far as that."""

    program: Program
    name: str

    def __call__(self, earlier: dict[str, Tensor]) -> Constraint | Transform:
        """Return the constraint, given the sites before it."""
        sites = self.program.run(
            lambda name, _: earlier.get(name, torch.empty(0)), until=[self.name]
        )
        return constraint_of(self.name, sites[self.name].distribution)
