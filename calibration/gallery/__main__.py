"""Run each model with no options, and compare every parameter with a stored run of NUTS.

python -m calibration.gallery [MODEL ...] [--seeds 3] [--nuts]
"""

import argparse
import json

import numpy as np

import mlmc_torch as mt
from calibration.gallery.comparison import STORED, compare, posterior, references
from calibration.gallery.models import MODELS
from calibration.gallery.tables import table


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(MODELS))
    parser.add_argument("--nuts", action="store_true", help="run NUTS, and store its results")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--max-seconds", type=float, default=300)
    options = parser.parse_args()
    for name in options.names:
        if options.nuts:
            from calibration.gallery.peer import run_nuts

            references()[name] = run_nuts(name, table(name))
            lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in references().items())
            STORED.write_text(f"{{\n{lines}\n}}\n", encoding="utf-8")
        for seed in range(options.seeds):
            problem = mt.PosteriorExpectation(posterior(name))
            result = mt.estimate(problem, sd_tol=0.03, seed=seed, max_seconds=options.max_seconds)
            errors, sds, ratios = (np.abs(x).max() for x in compare(name, result))
            print(
                f"{name} seed {seed}: converged={result.converged}, {result.seconds:.1f} s, "
                f"{result.settings['sampler']}; worst mean {errors:.1f} errors, {sds:.3f} sd; "
                f"worst sd {ratios:.1%}",
                flush=True,
            )


if __name__ == "__main__":
    main()
