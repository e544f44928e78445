"""What `estimate` returns."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd
from torch import Tensor

from mlmc_torch.multilevel.display.plots import axes_of, plot_indices, plot_levels
from mlmc_torch.multilevel.display.tables import SHOWN_ROWS, format_settings, html_report, rounded
from mlmc_torch.multilevel.resume.reading import stored_estimate
from mlmc_torch.multilevel.summary import ROUGH_GUESS
from mlmc_torch.multilevel.tolerance import normal_width
from mlmc_torch.runtime.arguments import probability
from mlmc_torch.runtime.layout import Layout, Tree, leaves
from mlmc_torch.runtime.persistence.archive import (
    FilePath,
    pack_trees,
    read_archive,
    unpack_tree,
    write_archive,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN_COMPONENTS = 12
_TREES = ("value", "error", "std_error", "bias", "sd", "sd_error")


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """An estimate with its error bar.

    The first six fields are shaped like the quantity: a tensor, or a dict of tensors.

    Attributes:
        value: The estimate of the expectation.
        error: Its root mean square error, ``sqrt(std_error² + bias²)``.
        std_error: The sampling noise.
        bias: The size of the bias; infinite where the run could not bound it.
        sd: The standard deviation of the quantity, such as a posterior sd.
        sd_error: The sampling noise of ``sd``. The tolerance does not apply to ``sd``.
        converged: Whether the tolerance was met and every check passed.
        reasons: Why not, when ``converged`` is false.
        notes: Other remarks on the run.
        settings: What the pilot chose.
        counts: The problem's event counts, such as ``"passes"`` over the data.
        cost: All the work, in the problem's unit.
        seconds: The wall time, pilot included.
        seed: The seed that repeats the run.
        levels: A row for each level, or for each index of a `MultiIndexProblem`.
        alpha: The fitted rate at which corrections shrink; NaN if they are lost in noise.
        beta: The fitted rate at which their variances shrink.
        gamma: The fitted rate at which their costs grow.
    """

    value: Tree
    error: Tree
    std_error: Tree
    bias: Tree
    sd: Tree
    sd_error: Tree
    converged: bool
    reasons: tuple[str, ...]
    notes: tuple[str, ...]
    settings: dict[str, Any]
    counts: dict[str, float]
    cost: float
    seconds: float
    seed: int
    levels: pd.DataFrame
    alpha: float
    beta: float
    gamma: float

    def interval(self, confidence: float = 0.95) -> tuple[Tree, Tree]:
        """Return bounds that hold the true expectation with at least this probability.

        This is the error bar of the computation, not a credible interval of the quantity.
        """
        width = normal_width(probability("confidence", confidence))
        half = self._flat(self.bias) + width * self._flat(self.std_error)
        value, layout = self._flat(self.value), self._layout
        return layout.unflatten(value - half), layout.unflatten(value + half)

    def summary(self) -> pd.DataFrame:
        """Return a row for each component: its value, sd, error, std_error and bias."""
        names = ("value", "sd", "error", "std_error", "bias")
        layout = self._layout
        return pd.DataFrame(
            {name: self._flat(getattr(self, name)).cpu().numpy() for name in names},
            index=[layout.label(component) for component in range(layout.size)],
        )

    def plot(self) -> "Figure":
        """Draw the mean, variance, cost, kurtosis and samples of each level, or the indices."""
        return (plot_indices if axes_of(self.levels) else plot_levels)(self.levels)

    def save(self, path: FilePath) -> None:
        """Write the result to a file, which `Result.load` reads in this and every later release."""
        names, arrays = pack_trees({name: getattr(self, name) for name in _TREES})
        header = {name: value for name, value in vars(self).items() if name not in _TREES}
        header |= {"names": names, "levels": self.levels.reset_index().to_dict("list")}
        write_archive(path, "result", header, arrays)

    @classmethod
    def load(cls, path: FilePath) -> "Result":
        """Read what `save` wrote. Tensors come back on the CPU.

        Given a checkpoint, this returns the unconverged estimate from its samples so far.
        """
        header, arrays = read_archive(path, "result", "checkpoint")
        if "identity" in header:
            return cls(**stored_estimate((header, arrays)))
        fields = {name: header[name] for name in cls.__dataclass_fields__ if name in header}
        fields |= {name: tuple(fields[name]) for name in ("reasons", "notes")}
        fields |= {name: unpack_tree(name, header["names"], arrays) for name in _TREES}
        return cls(**fields | {"levels": pd.DataFrame(header["levels"]).set_index("level")})

    def __repr__(self) -> str:
        table = self.summary()
        lines = [
            self._title,
            *(f"  because {reason}" for reason in self.reasons),
            rounded(table.head(_SHOWN_COMPONENTS)).to_string(),
        ]
        if len(table) > _SHOWN_COMPONENTS:
            lines.append(f"... and {len(table) - _SHOWN_COMPONENTS} more; see summary()")
        return "\n".join([*lines, *self._remarks])

    def _repr_html_(self) -> str:
        table, reasons = self.summary(), (f"Not converged: {reason}" for reason in self.reasons)
        shown = rounded(table.head(SHOWN_ROWS))
        return html_report(self._title, shown, [*reasons, *self._remarks], len(table))

    @property
    def _title(self) -> str:
        status = "converged" if self.converged else "NOT converged"
        status += ", a rough guess" * (ROUGH_GUESS in self.notes)
        one, many = ("index", "indices") if axes_of(self.levels) else ("level", "levels")
        terms = f"1 {one}" if len(self.levels) == 1 else f"{len(self.levels)} {many}"
        return f"Result: {status}, {terms}, {self.seconds:.2f} s, seed {self.seed}"

    @property
    def _remarks(self) -> list[str]:
        settings = [format_settings(self.settings)] if self.settings else []
        return [*settings, *(f"Note: {note}" for note in self.notes)]

    @property
    def _layout(self) -> Layout:
        return Layout.of(leaves(self.value, "value"))

    def _flat(self, tree: Tree) -> Tensor:
        return self._layout.flatten(leaves(tree, "value"))
