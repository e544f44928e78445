"""A categorical regression with group effects or the user's own priors."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Transform

from mlmc_torch.bayes.hierarchical.priors import Factor, Params, Prior, Priors, transform_of
from mlmc_torch.bayes.posterior import Posterior
from mlmc_torch.glm.standard import Standardised


class GroupedCategorical(Posterior):
    """Each class but the first has its own coefficients, effects, sds and correlations.

    They give its log odds against the first class, and classes are on every parameter's first
    axis. The priors are those of `HierarchicalRegression`.

    The chains move each effect in units of its width given the sd, (1 / sd² + information)^(−1/2).
    The mean of a column of effects can trade against the coefficients unseen by the data, so it
    moves in units of the sd alone, and the coefficients make up for it.
    """

    def __init__(
        self, data: Standardised, prior_scale: Tensor, priors: Mapping[str, Prior]
    ) -> None:
        X, y, weights = data.tensors(prior_scale.dtype, data.X, data.y, data.weights)
        shares = np.bincount(data.y.astype(int), data.weights) / data.weights.sum()
        # What one row tells of each class's log odds against the first.
        each = 1 / (1 / shares[1:] + 1 / shares[0])
        outputs, arrays = len(each), [X, y.long(), weights]
        init = {"coefficients": X.new_zeros(outputs, X.shape[1])} if X.shape[1] else {}
        units, self._terms = {"coefficients": prior_scale}, []
        bounds: dict[str, Transform] = {}
        for name, (codes, columns, correlated) in data.groups.items():
            groups, width = int(codes.max()) + 1, columns.shape[1]
            arrays += [torch.from_numpy(codes).to(X.device), torch.from_numpy(columns).to(X)]
            units[f"sd_{name}"] = X.new_tensor(data.settings.prior_scale)
            scales = {f"sd_{name}": X.new_full((outputs, width), 0.5)}
            if correlated:
                scales[f"correlation_{name}"] = X.new_zeros(outputs, width * (width - 1) // 2)
            bounds |= {scale: transform_of(scale) for scale in scales}
            init |= scales | {f"effects_{name}": X.new_zeros(outputs, groups, width)}
            squares = np.stack([np.bincount(codes, data.weights * x**2) for x in columns.T], 1)
            trade = np.linalg.lstsq(np.asarray(data.X), columns, rcond=None)[0]
            is_traded = np.abs(data.X @ trade - columns).max(0) < 1e-6
            parts = each[:, None, None] * squares, (trade * is_traded).T, 1.0 * is_traded
            factor = Factor(name, groups, (width,), True, correlated)
            self._terms.append((factor, *data.tensors(X.dtype, *parts)))
        self._priors = Priors(units, priors)
        super().__init__(self._rows, self._log_prior, tuple(arrays), init, bounds)

    def actual(self, params: Params) -> tuple[Params, Tensor]:
        """Map the chains' parameters to the model's, and return the log determinant too."""
        found, determinant = dict(params), self._start.new_zeros(())
        for factor, information, trade, is_traded in self._terms:
            sd = params[f"sd_{factor.name}"][:, None]
            narrowing = (1 + sd**2 * information).rsqrt()
            effects = params[f"effects_{factor.name}"] * sd * narrowing
            stretch, mean = (
                narrowing.mean(1, keepdim=True) ** -is_traded,
                effects.mean(1, keepdim=True),
            )
            found[f"effects_{factor.name}"] = effects + (stretch - 1) * mean
            if "coefficients" in found:
                found["coefficients"] = found["coefficients"] - (stretch * mean)[:, 0] @ trade.to(
                    sd
                )
            determinant = determinant + (sd * narrowing).log().sum() + stretch.log().sum()
        return found, determinant

    def _rows(self, params: Params, X: Tensor, y: Tensor, weights: Tensor, *rest: Tensor) -> Tensor:
        params = self.actual(params)[0]
        terms = [params["coefficients"] @ X.T] if "coefficients" in params else []
        for (factor, *_), codes, columns in zip(self._terms, rest[::2], rest[1::2], strict=True):
            terms.append(
                (params[f"effects_{factor.name}"].index_select(1, codes) * columns).sum(-1)
            )
        eta = torch.nn.functional.pad(sum(terms[1:], terms[0]), (0, 0, 1, 0))
        return weights * eta.log_softmax(0).gather(0, y[None])[0]

    def _log_prior(self, params: Params) -> Tensor:
        params, determinant = self.actual(params)
        return self._priors.add_log_prior(determinant, params, (term[0] for term in self._terms))
