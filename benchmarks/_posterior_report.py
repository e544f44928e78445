"""Times to the tolerance from raw records, as tables and as a plot."""

import math

import numpy as np
from _posterior_tools import TOLERANCE, print_table

OURS = ("built-in", "user-written")
SGLDS = ("BlackJAX SGLD", "posteriors SGLD")
SD_TOLERANCE = 0.02


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis))


def run_seconds(run):
    return run["block_seconds"] * len(run["errors"])


def nuts_seconds(run):
    """Scale the run to 10,000 effective draws in the median coefficient."""
    return run_seconds(run) / np.median(run["effective_draws"]) / TOLERANCE**2


def sgld_bias(run):
    """Return the worst coefficient's bias, less the three standard errors that chance may add."""
    errors = np.array(run["errors"])
    noise = errors.std(0, ddof=1) / math.sqrt(len(errors))
    return max((abs(errors.mean(0)) - 3 * noise).max(), 0)


def sgld_seconds(run):
    """Return when the average coefficient's variance fits in what the bias leaves."""
    room = TOLERANCE**2 - sgld_bias(run) ** 2
    variance = np.var(run["errors"], 0, ddof=1).mean()
    return run["block_seconds"] * variance / room if room > 0 else math.inf


def best_sgld(runs, sd_tolerance=math.inf):
    allowed = [run for run in runs if rms(run["sd_errors"]) <= sd_tolerance]
    return min(allowed, key=sgld_seconds, default=None)


def at_tolerance(fits, tolerance=TOLERANCE):
    """Return the median seconds, and the errors (seed, coefficient) of means and of sds."""
    chosen = [fit for fit in fits if fit["tolerance"] == tolerance]
    seconds, *errors = ([fit[key] for fit in chosen] for key in ("seconds", "errors", "sd_errors"))
    return np.median(seconds), *errors


def cold_seconds(fits):
    return at_tolerance(fits)[0] + fits[0]["setup_seconds"]


def figure(value):
    """Return two significant digits, or a whole number from 10 up."""
    if not math.isfinite(value):
        return "never"
    return f"{value:,.0f}" if value >= 9.95 else f"{value:#.2g}"


def _our_rows(problem, results):
    for model in filter(results.get, OURS):
        fits = results[model]
        seconds, errors, sd_errors = at_tolerance(fits)
        yield {
            "Data": problem,
            "Model": model,
            "Seconds": figure(seconds),
            "Cold": figure(cold_seconds(fits)),
            "Error of means": f"{rms(errors):.4f}",
            "In the worst": f"{rms(errors, 0).max():.4f}",
            "Error of sds": f"{rms(sd_errors):.1%}",
            "Converged": f"{sum(fit['converged'] for fit in fits)} of {len(fits)}",
        }


def _ratios(results, seconds, setup):
    """Return the peer's time over ours: given the mode, charged for it, and in a fresh process."""
    fits, charged = (
        [results[model] for model in OURS if model in results],
        seconds + results.get("mode", 0),
    )
    warm, cold = [at_tolerance(one)[0] for one in fits], list(map(cold_seconds, fits))

    def cell(theirs, ours):
        return f"{figure(theirs)} s: " + " / ".join(figure(theirs / own) for own in ours)

    return {
        "Given the mode": cell(seconds, warm),
        "With its search": cell(charged, warm),
        "Cold": cell(charged + setup, cold),
    }


def _nuts_rows(problem, results, every):
    runs = sorted(results.get("NUTS", []), key=nuts_seconds)
    for run in runs if every else runs[:1]:
        devices, chains, step = run["setting"]
        setup = run["setup_seconds"]
        if not every:  # The layout that samples fastest need not finish first from cold.
            cold = min(nuts_seconds(other) + other["setup_seconds"] for other in runs)
            setup = cold - nuts_seconds(run)
        yield {
            "Data": problem,
            "Chains, step": f"{devices} × {chains}, {step or 'adapted'}",
            "Run for": figure(run_seconds(run)),
            "Error then": f"{rms(np.mean(run['errors'], 0)):.3f}",
        } | _ratios(results, nuts_seconds(run), setup)


def _sgld_rows(problem, results, every):
    for peer in filter(results.get, SGLDS):
        runs = results[peer]
        quickest, careful = best_sgld(runs), best_sgld(runs, SD_TOLERANCE)
        for run in (run for run in runs if every or run is quickest or run is careful):
            yield {
                "Data": problem,
                "Peer": peer,
                "Chains, step, batch": ", ".join(map(str, run["setting"])),
                "Run for": figure(run_seconds(run)),
                "Bias": f"{sgld_bias(run):.3f}",
                "Error of sds": f"{rms(run['sd_errors']):.1%}",
            } | _ratios(results, sgld_seconds(run), run["setup_seconds"])


def print_tables(results, every):
    """Print ``results[problem][method]``: ``every`` setting of the peers, or only their best."""
    print_table([row for item in results.items() for row in _our_rows(*item)])
    print("NUTS, then SGLD. The peer's time: its ratio to ours, built-in / user-written.\n")
    for rows in (_nuts_rows, _sgld_rows):
        print_table([row for item in results.items() for row in rows(*item, every)])


def _curve(run):
    """Return times, and the error of the mean over disjoint stretches of each length."""
    errors = np.array(run["errors"])
    lengths = np.unique(np.geomspace(1, len(errors), 10).round().astype(int))
    means = (errors[: len(errors) // n * n].reshape(-1, n, errors.shape[1]) for n in lengths)
    return lengths * run["block_seconds"], [rms(stretches.mean(1)) for stretches in means]


def _draw_panel(axes, results):
    def plot_peer(run, *style, **options):
        seconds, errors = _curve(run)
        axes.plot(results["mode"] + seconds, errors, *style, **options)

    for model, colour in zip(OURS, ("C0", "C9"), strict=True):
        fits = results.get(model, [])
        points = [at_tolerance(fits, t) for t in sorted({fit["tolerance"] for fit in fits})]
        seconds, errors = [point[0] for point in points], [rms(point[1]) for point in points]
        axes.plot(seconds, errors, "o-", color=colour, label=f"mlmc_torch, {model}")
    if runs := results.get("NUTS"):
        run = min(runs, key=nuts_seconds)
        plot_peer(run, color="C3", label="NumPyro NUTS")
        ends = np.array([run_seconds(run), nuts_seconds(run)])
        axes.plot(ends, TOLERANCE * np.sqrt(ends[1] / ends), ":", color="C3", label="NUTS, scaled")
    for peer, colour in zip(SGLDS, ("C1", "C2"), strict=True):
        for bound, style, aim in ((math.inf, "--", "means only"), (SD_TOLERANCE, "-", "sds to 2%")):
            if run := best_sgld(results.get(peer, []), bound):
                plot_peer(run, style, color=colour, label=f"{peer}, {aim}")
    axes.axhline(TOLERANCE, color="grey", linewidth=0.7)
    axes.set(
        xscale="log", yscale="log", xlabel="seconds, with the mode search, without compilation"
    )


def draw(results, titles, path):
    """Plot error against time, with a panel for each problem in ``titles``."""
    from matplotlib.figure import Figure

    picture = Figure(figsize=(10, 4.8), layout="constrained")
    panels = picture.subplots(1, len(titles), sharey=True)
    for axes, (problem, title) in zip(panels, titles.items(), strict=True):
        _draw_panel(axes, results[problem])
        axes.set_title(title)
    panels[0].set_ylabel("root mean square error of the means, in sd")
    picture.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, fontsize=9
    )
    picture.savefig(path, dpi=80)
