"""The study's scores as a Markdown table, and its verdict."""

import textwrap

import numpy as np

from calibration.study import MIN_OVERALL_COVERAGE

HEADER = (
    "| Case | Seeds | Tolerances | Error / tolerance | Coverage, % | Sds, % | Converged, % "
    "| Seconds |\n|---|---|---|---|---|---|---|---|"
)


def line(name, loose, tight):
    def both(template, field, factor=1):
        return ", ".join(template.format(factor * getattr(s, field)) for s in (loose, tight))

    cells = [
        name + ("" if loose.passes and tight.passes else " **missed**"),
        str(loose.runs),
        f"`{loose.kind}` " + both("{:g}", "tolerance"),
        both("{:.2f}", "ratio"),
        both("{:.0f}", "coverage", 100),
        "" if None in (loose.sds, tight.sds) else both("{:.0f}", "sds", 100),
        both("{:.0f}", "converged", 100),
        both("{:.2f}", "seconds"),
    ]
    return f"| {' | '.join(cells)} |"


def overall_coverage(scores):
    return float(np.nanmean([score.coverage for score in scores]))


def meets_target(scores):
    return all(s.passes for s in scores) and overall_coverage(scores) >= MIN_OVERALL_COVERAGE


def summary(scores):
    ratios, coverages, converged = np.array([(s.ratio, s.coverage, s.converged) for s in scores]).T
    sds = [s.sds for s in scores if s.sds is not None]
    return textwrap.fill(
        f"{len(scores) // 2} cases, each at two tolerances. The error is "
        f"at most {np.nanmax(ratios):.2f} times the tolerance. Coverage is "
        f"{overall_coverage(scores):.1%} overall, and at least {np.nanmin(coverages):.0%}. "
        + (
            f"Of the sds, {np.mean(sds):.1%} are right, and at least {min(sds):.0%}. "
            if sds
            else ""
        )
        + f"{converged.mean():.1%} of runs converged, and at least {converged.min():.0%} of each "
        f"case's. The target is {'met' if meets_target(scores) else 'missed'}.",
        width=100,
    )
