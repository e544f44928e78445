"""Score the error bars of every family against outside truth.

    python -m calibration [CASE ...] [--seeds 100] [--write]

The exit status is non-zero if the target is missed.
"""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch

from calibration.catalogue import CASES, study
from calibration.table import HEADER, line, meets_target, summary

PAGE = Path(__file__).resolve().parent.parent / "docs" / "calibration.md"
TABLE_HEADING = "## The table\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help="by default, all")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--write", action="store_true", help=f"put the table in {PAGE.name}")
    options = parser.parse_args()
    if unknown := [name for name in options.cases if name not in CASES]:
        parser.error(f"no case is called {unknown[0]}; choose from {', '.join(CASES)}")
    if options.write and options.cases:
        parser.error("--write takes the whole study, so name no cases")
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    lines, scores = [HEADER], []
    print(HEADER, flush=True)
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(options.workers, spawn, torch.set_num_threads, (1,)) as pool:
        jobs = {
            name: [pool.submit(study, name, tight, seeds) for tight in (False, True)]
            for name in options.cases or CASES
        }
        for name, pair in jobs.items():
            scores += [job.result() for job in pair]
            lines.append(line(name, *scores[-2:]))
            print(lines[-1], flush=True)
    print(f"\n{summary(scores)}")
    if options.write:
        text = PAGE.read_text(encoding="utf-8").partition(TABLE_HEADING)[0]
        parts = [text + TABLE_HEADING, summary(scores) + "\n", *lines, ""]
        PAGE.write_text("\n".join(parts), encoding="utf-8")
    return 0 if meets_target(scores) else 1


if __name__ == "__main__":
    sys.exit(main())
