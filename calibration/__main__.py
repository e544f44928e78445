"""Score the error bars of every family against outside truth.

    python -m calibration [CASE ...] [--seeds N] [--records FOLDER] [--write]

The exit status is non-zero if the target is missed.
"""

import argparse
import sys
from pathlib import Path

from calibration.catalogue import CASES, FAMILIES, recorded
from calibration.study import process_pool
from calibration.table import HEADER, line, meets_target, summary

PAGE = Path(__file__).resolve().parent.parent / "docs" / "calibration.md"
TABLE_HEADING = "### The table\n"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help="cases or whole families; by default, all")
    parser.add_argument("--seeds", type=int, help="by default, each case's own number")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--records", type=Path, help="a folder of scores, to resume from")
    parser.add_argument("--write", action="store_true", help=f"put the table in {PAGE.name}")
    options = parser.parse_args()
    if unknown := [name for name in options.cases if name not in (*CASES, *FAMILIES)]:
        parser.error(f"no case is called {unknown[0]}; choose from {', '.join(CASES)}")
    if options.write and options.cases:
        parser.error("--write takes the whole study, so name no cases")
    wanted = set(options.cases or CASES)
    settings = options.seeds, options.first_seed
    lines, scores = [HEADER], []
    print(HEADER, flush=True)
    with process_pool(options.workers) as pool:
        jobs = {
            name: [
                pool.submit(recorded, options.records, name, t, *settings) for t in (False, True)
            ]
            for name in CASES
            if wanted & {name, name.partition(".")[0]}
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
