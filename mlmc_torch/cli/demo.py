"""``mlmc-torch demo``: Bayesian logistic regression of late arrival on the New York flights."""

from mlmc_torch.bayes.expectation import PosteriorExpectation
from mlmc_torch.bayes.regression import LogisticRegression
from mlmc_torch.datasets import load_flights
from mlmc_torch.multilevel.display.table import format_levels
from mlmc_torch.multilevel.driver import estimate
from mlmc_torch.multilevel.result import format_estimates, format_settings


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
    print(format_estimates(summary, heading="mean"), end="\n\n")
    print(format_levels(result.levels), end="\n\n")
    print(format_settings(result.settings))
    print(
        f"{'Converged' if result.converged else 'NOT converged'} in {result.seconds:.2f} s on "
        f"{device}, with {result.counts['passes']:.1f} passes over the data."
    )
    return 0 if result.converged else 1
