"""Against NumPyro's NUTS and nutpie: the time until every posterior mean is within 0.03 sd.

Every time is that of a first call in a fresh process, imports apart, so the peers' compilation and
our recording of the gradient both count. A peer runs two chains, one on each core, and its sampling
time is scaled to 1 / 0.03² effective draws of the worst component.
"""

import argparse
import json
import statistics
import sys
import time
from pathlib import Path

from _posterior_report import figure
from _posterior_tools import in_fresh_process, print_table

TOLERANCE = 0.03
PEERS = {"nuts": "NumPyro", "nutpie": "nutpie"}


def catalogue():
    from calibration.reference_models import MODELS, SCHOOLS

    return {name: folder for name, (folder, _) in MODELS.items()}, SCHOOLS


def ours(name, data, seed):
    from calibration.reference_models import MODELS
    from mlmc_torch import estimate

    started = time.perf_counter()
    result = estimate(MODELS[name][1](data), sd_tol=TOLERANCE, seed=seed, progress=False)
    return time.perf_counter() - started if result.converged else float("inf")


def peer(sampler, name, data):
    found = in_fresh_process("_hard_posteriors_peers", sampler, name, data)
    return found["setup"] + found["per_effective_draw"] / TOLERANCE**2, found["divergences"]


def main():
    folders, schools = in_fresh_process("hard_posteriors", "catalogue")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", help=f"some of {', '.join(folders)}")
    parser.add_argument(
        "--folder", type=Path, help="as for calibration.references; else eight schools"
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    options, rows, peers = parser.parse_args(), [], {}
    for name in options.models or [n for n in folders if options.folder or "schools" in n]:
        file = options.folder and options.folder / folders[name] / "data.json"
        data, model = json.loads(file.read_text()) if file else schools, name.removesuffix("_loop")
        runs = [
            in_fresh_process("hard_posteriors", "ours", name, data, s) for s in range(options.seeds)
        ]
        row = {"Model": name, "Ours, s": figure(seconds := statistics.median(runs))}
        for sampler in options.peers:
            if (sampler, model) not in peers:
                peers[sampler, model] = peer(sampler, model, data)
            theirs, divergences = peers[sampler, model]
            mark = " †" if divergences else ""
            row[PEERS[sampler]] = f"{figure(theirs)} s: {figure(theirs / seconds)}{mark}"
        print(*row.values(), sep=", ", file=sys.stderr, flush=True)
        rows.append(row)
    print_table(rows)
    print("† with divergences")


if __name__ == "__main__":
    main()
