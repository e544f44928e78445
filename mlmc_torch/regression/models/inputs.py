"""Check the arguments of a regression's constructor, and put its data in order."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import sparse
from torch import Tensor
from torch.distributions import Distribution, LKJCholesky

from mlmc_torch.bayes.model.rows.data import RowData
from mlmc_torch.regression.families.base import Family
from mlmc_torch.regression.matrices import Sparse
from mlmc_torch.regression.model import Regression
from mlmc_torch.regression.parameters import Link, Params
from mlmc_torch.regression.priors import Prior
from mlmc_torch.regression.terms.coefficients import Coefficients
from mlmc_torch.regression.terms.groups import GroupEffects

# Codes may leave this many groups unused, or as many as there are rows.
_UNUSED_GROUPS = 10_000


def check_inputs(
    X: Any,
    y: Any,
    family: Family,
    groups: Any,
    group_columns: Any,
    correlated: Any,
    **optional: Any,
) -> tuple[Regression, list[Tensor], Sparse | None]:
    """Return the model, the arrays of a `GroupedRegression`, and X if it is sparse.

    ``optional`` has the weights, the offset and the trials.
    """
    groups, group_columns = _by_name("groups", groups), _by_name("group_columns", group_columns)
    require_known("group_columns", group_columns, groups)
    if isinstance(correlated, str) or not isinstance(correlated, bool | Collection):
        raise TypeError(f"correlated must be True, False or a list of names, got {correlated!r}")
    if isinstance(correlated, bool):
        correlated = list(groups) if correlated else []
    require_known("correlated", correlated, groups)

    for name, codes in groups.items():
        _require_numbers(name, codes)
    entries = _sparse_entries(X)
    given = {"X": X if entries is None else np.arange(entries.shape[0]), "y": y}
    given |= {name: value for name, value in optional.items() if value is not None}
    given |= {f"groups[{name!r}]": codes for name, codes in groups.items()}
    given |= {f"group_columns[{name!r}]": columns for name, columns in group_columns.items()}
    found = dict(
        zip(given, RowData(tuple(given.values()), list(given)).stored(slice(None)), strict=True)
    )
    dense = found["X"] if entries is None else None
    for name, array in found.items():
        ranks = (1, 2) if name.startswith("group_columns") else (1 + (array is dense),)
        if array.ndim not in ranks or (name != "X" and not array.numel()):
            expected = "(rows, columns)" if 2 in ranks else "(rows,)"
            raise ValueError(f"{name} must have shape {expected}, got {tuple(array.shape)}")

    like = _template(X, found["X"], entries, found.values())
    y, weights = _response(family, {name: x.to(like.device) for name, x in found.items()})
    first = found["X"].to(like) if entries is None else found["X"].to(like.device)
    arrays = [
        first,
        y.to(like),
        weights.to(like),
        found.get("offset", torch.zeros_like(y)).to(like),
    ]
    terms, outputs = [], family.outputs(max(int(y.max()) + 1, 2)) if family.support.classes else ()
    for name in groups:
        codes = _codes(name, found[f"groups[{name!r}]"]).to(like.device)
        columns = found.get(f"group_columns[{name!r}]")
        shape = () if columns is None else tuple(columns.shape[1:])
        together = name in correlated and shape > (1,)
        count = int(codes.max()) + 1
        terms.append(GroupEffects(name, count, shape, columns is not None, together, outputs))
        arrays += [codes] if columns is None else [codes, columns.to(like)]
        if family.noise and columns is None:
            _require_repeats(name, codes, weights)
    coefficients = Coefficients((first if entries is None else entries).shape[1], outputs)
    return Regression(family, coefficients, terms), arrays, entries


def check_scales(
    regression: Regression, prior_scale: Any, group_scale: Any, like: Tensor
) -> Params:
    """Return the scales of the priors of the coefficients and of the factors' sds."""
    fixed, names, scales = regression.coefficients, [term.name for term in regression.others], {}
    if fixed.groups:
        scales[fixed.effects.name] = prior_size("prior_scale", prior_scale, (fixed.groups,), like)
    given = group_scale if isinstance(group_scale, Mapping) else dict.fromkeys(names, group_scale)
    require_known("group_scale", given, names)
    for term in regression.others:
        name, size = term.scales[0].name, given.get(term.name, 1.0)
        scales[name] = prior_size("group_scale", size, term.shapes[name][len(term.outputs) :], like)
    return scales


def check_priors(given: Any, regression: Regression, start: Params) -> dict[str, Prior]:
    """Return the user's priors, if each suits the parameter that it names."""
    if not isinstance(given, Mapping):
        raise TypeError(f"priors must be a dict by parameter name, got {type(given).__name__}")
    links = {name: own.link for name, own in regression.parameters.items() if own.prior}
    for name, prior in given.items():
        if name not in links:
            raise ValueError(
                f"the keys of priors must be among {', '.join(map(repr, links))}, got {name!r}"
            )
        if isinstance(prior, LKJCholesky):
            if links[name] is not Link.CORRELATIONS or prior.concentration.numel() != 1:
                raise ValueError(
                    f"priors[{name!r}] is LKJ, which can only be the prior of one factor's "
                    "correlations"
                )
        elif isinstance(prior, Distribution):
            _check_distribution(name, prior, links[name], start[name])
        elif not callable(prior):
            raise TypeError(
                f"priors[{name!r}] must be a torch distribution, or a function that returns the "
                f"log density of a value, got {prior!r}"
            )
    return dict(given)


def _check_distribution(name: str, prior: Distribution, link: Link, value: Tensor) -> None:
    shape = prior.batch_shape + prior.event_shape
    if shape.numel() != 1 and shape != value.shape:
        raise ValueError(
            f"priors[{name!r}] has shape {tuple(shape)}, but the parameter has {tuple(value.shape)}"
        )
    if not link.is_covered_by(prior):
        raise ValueError(
            f"priors[{name!r}] must have a density on all of ({link.least}, {link.most}), got "
            f"{prior}. For a bounded parameter, write the model with Posterior and its constraints"
        )


def require_known(argument: str, names: Collection[str], groups: Collection[str]) -> None:
    """Refuse a name that is no factor's."""
    if unknown := [name for name in names if name not in groups]:
        raise ValueError(f"{argument} names {unknown[0]!r}, but groups has {list(groups)}")


def prior_size(argument: str, given: Any, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Return a prior's scale, which is a positive number or one for each entry of ``shape``."""
    try:
        size = torch.as_tensor(given, dtype=like.dtype, device=like.device).detach()
    except (TypeError, ValueError, RuntimeError):
        size = like.new_zeros(())
    if size.shape not in ((), shape) or not ((size > 0) & size.isfinite()).all():
        several = f" or {shape[0]} of them" if shape else ""
        raise ValueError(f"{argument} must be a positive, finite number{several}, got {given!r}")
    return size.expand(shape).clone()


def _by_name(argument: str, given: Any) -> Mapping[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping) or not all(isinstance(name, str) for name in given):
        raise TypeError(
            f'{argument} must be a dict with a name for each factor, such as {{"school": ...}}, '
            f"got {type(given).__name__}"
        )
    return given


def _sparse_entries(X: Any) -> Sparse | None:
    """Return a sparse X as SciPy's coordinates, and ``None`` for a dense one."""
    if isinstance(X, Tensor) and X.layout != torch.strided and X.ndim == 2:
        coo = X.detach().cpu().to_sparse_coo().coalesce()
        X = sparse.coo_array((coo.values().numpy(), tuple(coo.indices().numpy())), tuple(X.shape))
    is_sparse = getattr(X, "ndim", 0) == 2 and sparse.issparse(X)
    if not is_sparse:
        return None
    entries = sparse.coo_array(X)
    if entries.dtype.kind not in "biuf":
        raise TypeError(f"X must hold real numbers, got {entries.dtype}")
    if len(bad := np.flatnonzero(~np.isfinite(entries.data))):
        raise ValueError(
            f"X has {entries.data[bad[0]]} in column {entries.col[bad[0]]}, row "
            f"{entries.row[bad[0]]}; data must be finite, so drop or fill in such rows"
        )
    return entries


def _template(X: Any, dense: Tensor, entries: Sparse | None, arrays: Collection[Tensor]) -> Tensor:
    """Return an empty tensor of X's floating type, on the accelerator that any array is on."""
    dtype = dense.dtype if entries is None else torch.from_numpy(entries.data[:0].copy()).dtype
    devices = [x.device for x in (X, *arrays) if isinstance(x, Tensor) and x.device.type != "cpu"]
    floating = dtype if dtype in (torch.float32, torch.float64) else None
    return torch.empty(0, dtype=floating, device=devices[0] if devices else "cpu")


def _response(family: Family, found: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """Return y and the weights as the family takes them, in float64."""
    y, support, trials = found["y"].double(), family.support, []
    weights = found.get("weights", torch.ones_like(y)).double()
    require(weights >= 0, "weights must not be negative", weights)
    if family.has_trials != ("trials" in found):
        raise ValueError('family="binomial" needs trials, and no other family takes them')
    if family.has_trials:
        trials = [found["trials"].double()]
        require(trials[0] >= 0, "trials must not be negative", trials[0])
        require((y >= 0) & (y <= trials[0]), "y must lie between 0 and trials in this family", y)
        weights = weights * trials[0]
    require(support.allows(y), f"y must {support.rule} in this family", y)
    if not weights.any():
        raise ValueError("there is nothing to fit: the weights, or the trials, are all zero")
    if support.classes:
        require(y < support.classes, f"y must be below {support.classes} in this family", y)
    y = family.working(y, *trials)
    varying = (y - found.get("offset", 0))[weights > 0]
    if not support.is_discrete and (varying == varying[0]).all():
        raise ValueError("y is the same in every row, so the noise cannot be estimated")
    return y, weights


def _require_numbers(name: str, codes: Any) -> None:
    if isinstance(codes, Tensor):
        return
    is_category = isinstance(getattr(codes, "dtype", None), pd.CategoricalDtype)
    if is_category or np.asarray(codes).dtype.kind not in "biuf":
        raise TypeError(
            f"groups[{name!r}] must hold codes 0, 1, 2, ..., got labels. "
            "Number them first: codes, labels = pandas.factorize(column)"
        )


def _codes(name: str, given: Tensor) -> Tensor:
    advice = "pandas.factorize numbers the groups, and gives -1 for a missing one"
    rule = f"groups[{name!r}] must hold codes 0, 1, 2, ... ({advice})"
    require((given.double() >= 0) & (given.double() % 1 == 0), rule, given)
    if (largest := float(given.max())) >= 2 * len(given) + _UNUSED_GROUPS:
        raise ValueError(
            f"groups[{name!r}] has the code {largest:.0f} in {len(given)} rows, and every smaller "
            "code would get an effect too. Number the groups 0, 1, 2, ... with pandas.factorize"
        )
    return given.long()


def _require_repeats(name: str, codes: Tensor, weights: Tensor) -> None:
    if codes[weights > 0].bincount().max() == 1:
        raise ValueError(
            f"groups[{name!r}] has one row in every group, so with this family its effects cannot "
            "be separated from the noise. Leave the factor out"
        )


def require(holds: Tensor, rule: str, values: Tensor, first_row: int = 0) -> None:
    """Refuse the first row in which a rule does not hold."""
    if len(bad := (~holds).nonzero()):
        row = int(bad[0])
        raise ValueError(f"{rule}, got {float(values[row]):g} in row {first_row + row}")
