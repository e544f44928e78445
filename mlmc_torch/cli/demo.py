"""``mlmc-torch demo``: Bayesian logistic regression of late arrival on the New York flights."""

from collections.abc import Sequence

from mlmc_torch.bayes.expectation import PosteriorExpectation
from mlmc_torch.datasets import load_flights
from mlmc_torch.formula.table import label_order
from mlmc_torch.multilevel.display.tables import format_levels, format_settings, rounded
from mlmc_torch.multilevel.driver import estimate
from mlmc_torch.regression.models.built_in import LogisticRegression


def run(*, seed: int, device: str, tol: float) -> int:
    """Fit the model, print the result, and return the exit status."""
    flights = load_flights()
    rows, columns = flights.X.shape
    print(flights.description)
    print(
        f"Logistic regression on {rows:,} rows and {columns} standardised columns, N(0, 1) priors."
    )
    print(f"Every posterior mean to {tol:g} posterior sd, bias included.\n", flush=True)

    posterior = LogisticRegression(flights.X, flights.y, prior_scale=1.0).to(device)
    result = estimate(PosteriorExpectation(posterior), sd_tol=tol, seed=seed)

    summary = result.summary().set_axis(list(flights.columns))
    print(rounded(summary.loc[_in_order(flights.columns)], "mean").to_string(), end="\n\n")
    print("The means are the sum of these levels: a Gaussian guess, then ever finer corrections.")
    print(format_levels(result.levels), end="\n\n")
    print(format_settings(result.settings))
    print(
        f"{'Converged' if result.converged else 'NOT converged'} in {result.seconds:.2f} s on "
        f"{device}, with {result.counts['passes']:.1f} passes over the data."
    )
    return 0 if result.converged else 1


def _in_order(names: Sequence[str]) -> list[str]:
    """The names with each column's categories in natural order: month_2 before month_10."""
    stems = [name.partition("_")[0] for name in names]
    return sorted(names, key=lambda x: (stems.index(x.partition("_")[0]), label_order(x)))
