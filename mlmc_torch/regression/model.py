"""A regression as plain data: a family, terms and priors. It holds no rows."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from torch import Tensor
from torch.distributions import Distribution, LKJCholesky

from mlmc_torch.bayes.model.batching.vectorise import vectorised
from mlmc_torch.regression.families.base import Family
from mlmc_torch.regression.parameters import Parameter, Params, correlation_root
from mlmc_torch.regression.priors import Law, Prior
from mlmc_torch.regression.terms.base import RandomEffects, Term
from mlmc_torch.regression.terms.coefficients import Coefficients


@dataclass(frozen=True)
class Regression:
    """y has the law of ``family``, at η = offset + the sum of the terms.

    Attributes:
        prior_scales: By parameter, the scale of a prior that does not keep its `Law`'s own.
        replaced: By parameter, what stands in for its default prior.
    """

    family: Family
    coefficients: Coefficients
    others: Sequence[RandomEffects] = ()
    prior_scales: Mapping[str, Tensor] = field(default_factory=dict)
    replaced: Mapping[str, Prior | Law] = field(default_factory=dict)

    @property
    def terms(self) -> tuple[Term, ...]:
        """All of them, with the coefficients first."""
        return self.coefficients, *self.others

    @cached_property
    def scales(self) -> tuple[Parameter, ...]:
        """The parameters that do not enter η: the family's own, and then the terms'."""
        return *self.family.parameters, *(own for term in self.terms for own in term.scales)

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        """All parameters by name: any coefficients, the `scales`, and the other terms' effects."""
        first = [self.coefficients.effects] * bool(self.coefficients.groups)
        return {x.name: x for x in (*first, *self.scales, *(term.effects for term in self.others))}

    def with_arrays(self, arrays: Sequence[Any]) -> Iterator[tuple[RandomEffects, list[Any]]]:
        """Yield each of the ``others`` with its share of their arrays."""
        left = iter(arrays)
        return ((term, list(itertools.islice(left, term.arrays))) for term in self.others)

    def law_of(self, name: str) -> Law | Prior:
        """Return the prior of any parameter but a term's effects."""
        law = self.replaced.get(name, self.parameters[name].prior)
        assert law is not None
        return law

    def scale_of(self, name: str) -> Tensor | float:
        """Return the scale of a parameter's prior, which must be a `Law`."""
        law = self.law_of(name)
        assert isinstance(law, Law)
        return self.prior_scales.get(name, law.scale)

    def log_prior_of(self, name: str, values: Tensor) -> Tensor:
        """Return the log prior of each of a parameter's ``values``, along the first axis."""
        law = self.law_of(name)
        if isinstance(law, Law):
            terms = law.log_density(values, self.scale_of(name))
        elif isinstance(law, LKJCholesky):
            diagonal = correlation_root(values).diagonal(dim1=-2, dim2=-1)
            terms = 2 * (float(law.concentration) - 1) * diagonal.log()
        else:
            own = law.log_prob if isinstance(law, Distribution) else law
            if len(values) == 1:
                return own(values[0]).sum()[None]
            terms = vectorised(own, f"priors[{name!r}]", values)
        return terms.reshape(len(values), -1).sum(1)

    def log_prior(self, params: Params) -> Tensor:
        """Return the log prior of one value of all parameters."""
        named = (name for name, own in self.parameters.items() if own.prior)
        first, *rest = (self.log_prior_of(name, params[name][None])[0] for name in named)
        return sum([*rest, *(term.log_prior(params) for term in self.others)], first)

    def of_family(self, named: Params) -> list[Tensor]:
        """Return the family's parameters as it takes them, from a batch with chains first."""
        return [named[own.name].movedim(0, -1) for own in self.family.parameters]
