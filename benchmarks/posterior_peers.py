"""Against NUTS and SGLD: the time until every posterior mean is within 0.01 sd.

Our times run from the arrays to the answer. The peers are given the mode, the Laplace covariance
as preconditioner, starts drawn from that Gaussian, and tuned settings. Their times are shown
without and with a search for the mode; tuning is never charged. docs/performance.md has the method.
Every run has a process of its own and leaves a raw record, so one side can be timed again alone.
"""

import argparse
import hashlib
import itertools
import json
import sys
from pathlib import Path

from _posterior_report import OURS, draw, print_tables
from _posterior_tools import ROOT, TOLERANCE, in_fresh_process

TALL = {"synthetic": "Simulated, 100,000 × 20", "flights": "Flights, 327,346 × 31"}
PROBLEMS = [*TALL, "wells", "breast_cancer", "german_credit"]
PEERS = {
    "NUTS": ("_posterior_jax", "nuts"),
    "BlackJAX SGLD": ("_posterior_jax", "blackjax_sgld"),
    "posteriors SGLD": ("_posterior_torch_sgld", "posteriors_sgld"),
}
METHODS = {"ours": [*OURS, "mode"], "nuts": ["NUTS"], "sgld": ["BlackJAX SGLD", "posteriors SGLD"]}

# NUTS has (devices, chains on each, step), and SGLD (chains, step, batch). --tune tries a grid.
TUNED = {
    ("synthetic", "NUTS"): [(2, 16, 0.55)],
    ("flights", "NUTS"): [(2, 16, 0.5)],
    ("synthetic", "BlackJAX SGLD"): [(512, 0.25, 128), (512, 0.06, 128)],
    ("flights", "BlackJAX SGLD"): [(256, 0.1, 2048), (256, 0.03, 2048)],
    ("synthetic", "posteriors SGLD"): [(2048, 0.25, 128), (2048, 0.06, 128)],
    ("flights", "posteriors SGLD"): [(256, 0.1, 2048), (256, 0.03, 2048)],
}
ADAPTED_NUTS = [(2, 1, None), (2, 16, None)]
NUTS_GRID = [(*layout, h) for layout in [(2, 1), (1, 32), (2, 16)] for h in (0.5, 0.55, 0.85)]
SGLD_GRID = list(itertools.product((64, 512), (0.03, 0.06, 0.12, 0.25, 0.5), (64, 256, 1024, 4096)))


def peer_settings(problem, peer, tune):
    if problem not in TALL:
        return ADAPTED_NUTS if peer == "NUTS" else []
    if tune:
        return NUTS_GRID if peer == "NUTS" else SGLD_GRID
    return TUNED[problem, peer]


def peer_seconds(problem, peer):
    if peer == "NUTS":
        return {"synthetic": 8, "flights": 20}.get(problem, 1.5)
    return {"synthetic": 2, "flights": 8}.get(problem)


def measure(problem, method, path, tune):
    """Return the raw records of one method on one problem."""
    if method == "mode":
        return in_fresh_process("_posterior_ours", "mode_seconds", path)
    if method in OURS:
        seeds = {TOLERANCE: 10} | ({0.03: 3, 0.005: 3} if problem in TALL else {})
        fits = "_posterior_ours", "fits", path, method == "built-in"
        in_fresh_process(*fits, {TOLERANCE: 1})  # so that the timed process finds its code built
        return in_fresh_process(*fits, seeds)
    seconds = peer_seconds(problem, method)
    return [
        in_fresh_process(*PEERS[method], path, seconds, *setting) | {"setting": setting}
        for setting in peer_settings(problem, method, tune)
    ]


def results_for(problem, options):
    """Measure what the options select, and return all stored records by method."""
    folder = options.results / problem
    if problem == "german_credit" and options.german_credit:
        digest = hashlib.sha256(options.german_credit.read_bytes()).hexdigest()
        folder = options.results / f"{problem}_{digest[:8]}"
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "problem.npz"
    if problem in options.problems:
        if not path.exists():
            arguments = problem, path, options.german_credit
            in_fresh_process("_posterior_data", "save_problem", *arguments)
        for method in (method for group in options.methods for method in METHODS[group]):
            print(f"{problem}: {method}", file=sys.stderr)
            records = measure(problem, method, path, options.tune)
            (folder / f"{method}.json").write_text(json.dumps(records))
    return {file.stem: json.loads(file.read_text()) for file in folder.glob("*.json")}


def parse_options():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--problems", nargs="*", choices=PROBLEMS, default=PROBLEMS, help="the data to time now")
    add("--methods", nargs="*", choices=METHODS, default=list(METHODS), help="none: only report")
    add("--german-credit", type=Path, metavar="FILE", help="another coding, as JSON with X and y")
    add("--results", type=Path, default=ROOT / "build/benchmarks", help="folder of raw records")
    add("--tune", action="store_true", help="time and print the peers' whole grids, which is slow")
    options = parser.parse_args()
    if options.german_credit and not options.german_credit.is_file():
        parser.error(f"--german-credit must be a JSON file, got {options.german_credit}")
    return options


def main():
    options = parse_options()
    results = {problem: results_for(problem, options) for problem in PROBLEMS}
    print_tables(results, every=options.tune)
    if all(method in results[problem] for problem in TALL for method in (*OURS, *PEERS)):
        draw(results, TALL, ROOT / "docs/error-against-time.png")


if __name__ == "__main__":
    main()
