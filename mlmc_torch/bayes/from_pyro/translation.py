"""Split a Pyro model into a prior and a likelihood for each row of data."""

import functools
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from mlmc_torch.bayes.from_pyro.latents import declared_constraints, nearby_sites, starting_sites
from mlmc_torch.bayes.from_pyro.program import Program, Site, given
from mlmc_torch.bayes.model.batching.vectorise import FAILURES, without_validation
from mlmc_torch.bayes.model.parameters import accelerator_of
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.recognition.reach import reachable

Params = dict[str, Tensor]

_FEWEST_ROWS = 8


class Split(nn.Module):
    """The ``observed`` sites as a likelihood on all the data at once, and ``rest`` as the prior."""

    def __init__(self, program: Program, observed: list[str], rest: list[str]) -> None:
        super().__init__()
        self.program, self.observed, self.rest = program, observed, rest

    def forward(self, params: Params, *batch: Tensor) -> Tensor:
        """Return the log likelihood."""
        sites = self.program.run(given(params))
        return _total(sites, self.observed, params)

    def log_prior(self, params: Params) -> Tensor:
        """Return the log density of the other sites, running no more of the model than it must."""
        return _total(self.program.run(given(params), until=self.rest), self.rest, params)


class RowSplit(Split):
    """The same for each row of a ``plate``.

    The data are the arguments at ``places``. With none, they are the plate's own row numbers.
    """

    def __init__(
        self, program: Program, sites: dict[str, Site], plate: str, places: list[int]
    ) -> None:
        observed = [name for name, site in sites.items() if plate in site.plates]
        super().__init__(program, observed, [name for name in sites if name not in observed])
        self.plate, self.places = plate, places

    def forward(self, params: Params, *batch: Tensor) -> Tensor:
        """Return the log likelihood of each row."""
        return self.by_row(self._run(params, batch, None), len(batch[0]))

    def log_prior(self, params: Params) -> Tensor:
        """Return the log density of the sites outside the plate, which need next to no rows."""
        few = self.data(2, next(iter(params.values())).device)
        return _total(self._run(params, few, self.rest), self.rest, params)

    def data(self, rows: int, device: torch.device) -> tuple[Tensor, ...]:
        """Return the first rows of the data."""
        tensors = self.program.tensors
        return tuple(tensors[place][:rows] for place in self.places) or (
            torch.arange(rows, device=device),
        )

    def by_row(self, sites: dict[str, Site], rows: int) -> Tensor:
        """Sum the plate's sites over all their other axes."""
        terms = (
            site.log_prob().movedim(site.plates[self.plate], 0).reshape(rows, -1).sum(1)
            for site in map(sites.__getitem__, self.observed)
        )
        return functools.reduce(torch.add, terms)

    def _run(self, params: Params, batch: Any, until: list[str] | None) -> dict[str, Site]:
        return self.program.run(
            given(params),
            replaced=dict(zip(self.places, batch, strict=False)),
            batch=(self.plate, len(batch[0]) if self.places else batch[0]),
            until=until,
        )


def _latents(sites: dict[str, Site]) -> Params:
    return {name: site.value for name, site in sites.items() if not site.observed}


def _total(sites: dict[str, Site], names: list[str], params: Params) -> Tensor:
    zero = next(iter(params.values())).new_zeros(())
    return sum((sites[name].log_prob().sum() for name in names), zero)


def posterior_arguments(model: Callable[..., Any], args: Any, kwargs: Any) -> dict[str, Any]:
    """Return the arguments of the `Posterior` that ``model(*args, **kwargs)`` describes."""
    with numerical_mode(), without_validation():
        program = Program(model, args, kwargs)
        like = _working_type(program)
        sites = starting_sites(program, like)
        init = _latents(sites)
        if not init:
            raise ValueError(
                "the model has no latent site: nothing calls pyro.sample without obs=. "
                "A pyro.param stays fixed, so give it a prior to infer it"
            )
        _require_possible(sites)
        nearby = nearby_sites(program, sites, like)
        constraints = declared_constraints(program, sites, nearby)
        split, data = _split(program, [sites, *nearby], like.device)
    return {
        "log_likelihood": split,
        "log_prior": split.log_prior,
        "data": data,
        "init": init,
        "constraints": constraints,
        "independent_rows": isinstance(split, RowSplit),
        "allow_nan": True,
    }


def _working_type(program: Program) -> Tensor:
    """Return a zero of the widest type among the arguments, or else the model's tensors."""
    given = [x for x in program.buffers() if x.is_floating_point()]
    tensors = given or [x for x in reachable(program) if isinstance(x, Tensor)]
    dtypes = [x.dtype for x in tensors if x.is_floating_point()] or [torch.get_default_dtype()]
    dtype = functools.reduce(torch.promote_types, dtypes)
    return torch.zeros((), dtype=dtype, device=accelerator_of(*tensors))


def _require_possible(sites: dict[str, Site]) -> None:
    for name, site in sites.items():
        if not site.log_prob().isfinite().all():
            raise ValueError(
                f"the log density of the site {name!r} is not finite at any start that was tried. "
                f"Its values must lie in the support of {type(site.distribution).__name__}, and "
                "missing ones must be masked with poutine.mask"
            )


def _split(
    program: Program, runs: list[dict[str, Site]], device: torch.device
) -> tuple[Split, tuple[Tensor, ...]]:
    """Return the first way of taking rows apart that reproduces the ``runs``, and its data."""
    sites = runs[0]
    for split, rows in _candidates(program, sites):
        with suppress(*FAILURES):
            data = split.data(rows, device)
            if all(_reproduces(split, run, data) for run in runs):
                return split, data
    observed = [name for name, site in sites.items() if site.observed]
    # The samplers size their batches of chains by the number of rows.
    rows = max([1, *(sites[name].value.numel() for name in observed)])
    return Split(program, observed, list(_latents(sites))), (torch.arange(rows, device=device),)


def _candidates(program: Program, sites: dict[str, Site]) -> Iterator[tuple[RowSplit, int]]:
    local = {plate for site in sites.values() if not site.observed for plate in site.plates}
    sizes = {
        plate: shape[axis]
        for site in sites.values()
        for shape in [site.log_prob().shape]
        for plate, axis in site.plates.items()
        if plate not in local and len(shape) >= -axis and shape[axis] >= _FEWEST_ROWS
    }
    for plate, rows in sorted(sizes.items(), key=lambda pair: -pair[1]):
        places = [place for place, x in program.tensors.items() if x.shape[:1] == (rows,)]
        for chosen in [places, []] if places else [[]]:
            yield RowSplit(program, sites, plate, chosen), rows


def _reproduces(split: RowSplit, sites: dict[str, Site], data: tuple[Tensor, ...]) -> bool:
    """Compare a few scattered rows, and the prior, with a run on all the data."""
    rows, init = len(data[0]), _latents(sites)
    taken = torch.arange(rows - 1, 0, -max(2, rows // 61), device=data[0].device)
    some = split(init, *(array[taken] for array in data))
    pairs = [
        (some, split.by_row(sites, rows)[taken]),
        (split.log_prior(init), _total(sites, split.rest, init)),
    ]
    return all(torch.allclose(ours, whole, 1e-4, 1e-5, True) for ours, whole in pairs)
