"""A fit for ArviZ: its inference data, and leave-one-out scores computed block by block."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from mlmc_torch.bayes.draws import import_arviz, inference_data
from mlmc_torch.formula.design.coding import unused
from mlmc_torch.formula.report.fitted import Fitted
from mlmc_torch.formula.report.prediction import laws, simulate, spread_draws

# Draw i goes to chain i mod 4. Draws of one chain of the sampler then stay together.
_CHAINS = 4


def exported(fitted: Fitted, count: int, seed: int) -> Any:
    """Return so many draws of the parameters and, if the rows are kept, of what each row gives."""
    draws, taken = spread_draws(fitted, count), {"chain", "draw", "row"}

    def named(text: str) -> str:
        # In ArviZ's files a slash separates folders.
        taken.add(name := unused(text.replace("/", "÷"), taken))
        return name

    response = named(fitted.model.response.expression.text)
    posterior = {named(x.name): fitted.draws_of(x)[draws] for x in fitted.model.parameters()}
    dims, coords = {response: ["row"]}, {}
    for key, group in fitted.model.groups.items():
        coords[axis := named(group.name)] = group.labels
        effects = (
            fitted.blocks[fitted.model.effects[key].effects.name].draws[draws].swapaxes(-1, -2)
        )
        for place, term in enumerate(fitted.effect_names(key)):
            dims[name := named(f"{term} | {group.name}")] = [axis]
            posterior[name] = effects[:, place // effects.shape[2], place % effects.shape[2]]
    groups, observed = {"posterior": posterior}, {}
    if (table := fitted.table) is not None:
        y = fitted.model.observed(table)[0]
        kind = int if fitted.model.response.family.support.is_discrete else float
        replicates = simulate(fitted, table, draws, seed, groups=True)
        groups["posterior_predictive"] = {response: replicates.astype(kind, copy=False)}
        groups["log_likelihood"] = {response: np.hstack(list(_log_likelihoods(fitted, draws)))}
        observed = {"observed_data": {response: y.astype(kind)}}
    return _from_draws(groups, observed, dims=dims, coords=coords)


def leave_one_out(fitted: Fitted) -> Any:
    """Return ArviZ's pointwise ``ELPDData``, merged from blocks of rows."""
    arviz, scores, shapes, complexity = import_arviz(), [], [], 0.0
    is_old = arviz.__version__.startswith("0.")
    for block in _log_likelihoods(fitted, spread_draws(fitted, fitted.draws)):
        groups = {"posterior": {"first": block[:, 0]}, "log_likelihood": {"y": block}}
        with warnings.catch_warnings(action="ignore"):
            part = arviz.loo(
                _from_draws(groups, {}, dims={"y": ["row"]}),
                pointwise=True,
                reff=1.0,
                **({"scale": "log"} if is_old else {}),
            )
        scores.append(np.asarray(part.loo_i if is_old else part.elpd_i))
        shapes.append(np.asarray(part.pareto_k))
        complexity += float(part.p_loo if is_old else part.p)
    each, k = (type(part.pareto_k)(np.concatenate(x), dims="row") for x in (scores, shapes))
    limit = getattr(part, "good_k", 0.7)
    if doubtful := int((k > limit).sum()):
        warnings.warn(
            f"Leave-one-out is unreliable in {doubtful:,} of {len(k):,} rows, whose Pareto k is "
            f"above {limit:.2f}: each has too much influence on the fit. The worst is "
            f"{fitted.own_rows().place(int(k.values.argmax()))}.",
            stacklevel=3,
        )
    total, error = float(each.sum()), math.sqrt(len(each) * each.var())
    merged = {"se": error, "n_data_points": len(each), "warning": doubtful > 0, "pareto_k": k}
    if is_old:
        merged = dict(part) | merged | {"elpd_loo": total, "p_loo": complexity, "loo_i": each}
        return type(part)(data=list(merged.values()), index=list(merged))
    # What ArviZ 1 keeps besides, such as the weights of all rows and draws, is of one block only.
    kept = {name: getattr(part, name) for name in ("kind", "n_samples", "scale", "good_k")}
    return type(part)(**kept, **merged, elpd=total, p=complexity, elpd_i=each)


def _log_likelihoods(fitted: Fitted, draws: np.ndarray) -> Iterator[np.ndarray]:
    """Yield ``(draws, rows)`` for each block. A row's weight multiplies its own."""
    model, table = fitted.model, fitted.own_rows()
    y, trials, weights = model.observed(table)
    for rows, law in laws(fitted, model.predictors(table), trials, draws):
        yield law.log_density(y[rows]).T * weights[rows]


def _from_draws(
    groups: dict[str, dict[str, np.ndarray]], others: dict[str, Any], **axes: Any
) -> Any:
    def in_chains(values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, math.gcd(len(values), _CHAINS), *values.shape[1:]).swapaxes(0, 1)

    named = {key: {name: in_chains(x) for name, x in own.items()} for key, own in groups.items()}
    return inference_data(named | others, **axes)
