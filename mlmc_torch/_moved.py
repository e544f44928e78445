"""Keep the modules that users' pickles name importable, now that their classes live elsewhere."""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each released module's present name, and the present names of its renamed classes.
_MOVED: dict[str, tuple[str, dict[str, str]]] = {
    "mlmc_torch.bayes.couplings": ("mlmc_torch.bayes.mcmc.couplings", {}),
    "mlmc_torch.bayes.data": ("mlmc_torch.bayes.model.data", {"Table": "RowData"}),
    "mlmc_torch.bayes.network": ("mlmc_torch.bayes.model.network", {}),
    "mlmc_torch.bayes.parameters": ("mlmc_torch.bayes.model.parameters", {}),
    "mlmc_torch.bayes.samplers": ("mlmc_torch.bayes.mcmc.samplers", {}),
}


class _MovedModules:
    """An import hook that makes each of `_MOVED` on demand."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in _MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home, renamed = _MOVED[module.__name__]
        found = vars(importlib.import_module(home))
        vars(module).update({name: x for name, x in found.items() if not name.startswith("__")})
        vars(module).update({old: found[new] for old, new in renamed.items()})


def install() -> None:
    """Let ``import`` and ``pickle`` find the moved modules."""
    sys.meta_path.append(_MovedModules())
