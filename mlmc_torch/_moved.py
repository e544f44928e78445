"""Keep the names in users' pickles importable, now that their classes live elsewhere."""

import importlib
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Names are below the package. A module maps to its present one, and a class that went its own way
# to its present module and name.
_MODULES = {
    "bayes.couplings": "bayes.samplers.langevin.couplings",
    "bayes.data": "bayes.model.rows.data",
    "bayes.hierarchical.priors": "regression.parameters",
    "bayes.hierarchical.regression": "regression.models.hierarchical",
    "bayes.hmc.sampler": "bayes.samplers.hmc.sampler",
    "bayes.mcmc.couplings": "bayes.samplers.langevin.couplings",
    "bayes.mcmc.samplers": "bayes.samplers.langevin.samplers",
    "bayes.model.data": "bayes.model.rows.data",
    "bayes.model.sparse_rows": "bayes.model.rows.sparse_rows",
    "bayes.model.stream": "bayes.model.rows.stream",
    "bayes.model.vectorise": "bayes.model.batching.vectorise",
    "bayes.network": "bayes.model.network",
    "bayes.parameters": "bayes.model.parameters",
    "bayes.regression": "regression.models.built_in",
    "bayes.samplers": "bayes.samplers.langevin.samplers",
    "formula.coding": "formula.design.coding",
    "formula.expressions": "formula.language.expressions",
    "formula.fitted": "formula.report.fitted",
    "formula.model": "formula.design.model",
    "formula.response": "formula.design.response",
    "glm.fitting": "regression.estimation.fitting",
    "glm.marginals": "regression.estimation.marginals",
    "glm.settings": "regression.estimation.settings",
    "multilevel.choice": "multilevel.problem",
    "multilevel.indices.problem": "multilevel.methods.indices.problem",
    "multilevel.stats.running": "multilevel.stats.moments",
    "optim.base": "optim.sgld",
    "optim.sgnht": "optim.sgld",
    "problems.langevin": "problems.ergodic",
    "problems.polymer": "problems.ergodic",
    "sde.integrators.adaptive": "sde.adaptive.paths",
    "sde.integrators.stormer_verlet": "sde.integrators.splitting",
    "sde.integrators.symplectic_euler": "sde.integrators.splitting",
    "sde.invariant_measure": "sde.ergodic.invariant_measure",
}
_CLASSES = {
    "bayes.data.Table": "bayes.model.rows.data.RowData",
    "bayes.hierarchical.priors.Factor": "regression.terms.groups.GroupEffects",
    "glm.fitting.Fit": "regression.estimation.fitting.Estimates",
}
_ROOT = "mlmc_torch."
_PACKAGES = {name.rpartition(".")[0] for name in _MODULES}


def former_names(module: str) -> Callable[[str], Any]:
    """Return the ``__getattr__`` that finds what a released module used to hold."""
    old = module.removeprefix(_ROOT)

    def find(name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        home, _, name = _CLASSES.get(f"{old}.{name}", f"{_MODULES[old]}.{name}").rpartition(".")
        return getattr(importlib.import_module(_ROOT + home), name)

    return find


class _MovedModules:
    """An import hook. It is asked last, and so only for modules that no longer exist."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        old, loader = name.removeprefix(_ROOT), self
        if old == name or old not in _MODULES.keys() | _PACKAGES:
            return None
        return ModuleSpec(name, loader, is_package=old in _PACKAGES)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        if module.__name__.removeprefix(_ROOT) in _MODULES:
            vars(module)["__getattr__"] = former_names(module.__name__)


def install() -> None:
    """Let ``import`` and ``pickle`` find the moved modules."""
    sys.meta_path.append(_MovedModules())
