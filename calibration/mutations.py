"""Show that the tests can fail: break a copy of the library, one fault at a time.

    python -m calibration.mutations [WORD ...]

Words select the mutations whose names contain any of them. The exit status is non-zero if a
mutant survives, if a mutation does not fit the source, or if a test fails without a mutation.
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COPIED = ("mlmc_torch", "tests", "calibration", "examples")

EFFORT, PILOT = "tests/bayes/test_effort.py", "bayes/samplers/langevin/pilot/"
CHAIN_LEVELS = "tests/bayes/test_levels.py"
UNBIASED = "tests/bayes/test_gradients.py::test_minibatch_estimates_are_unbiased"
BATCH_LAW = "tests/bayes/test_couplings.py::test_coarse_batch_has_the_law_of_a_fine_batch"
HEAD_START = "tests/sde/test_head_start.py"
WEAK_ORDER = "tests/sde/test_integrators.py::test_weak_order_on_the_oscillator"
STRONG_ORDER = "tests/sde/test_integrators.py::test_strong_order_is_one_for_additive_noise"
COMPILED = (
    "tests/sde/test_fast_paths.py"
    "::test_one_compilation_serves_every_level_and_gives_the_eager_result"
)
HMC_LAW = "tests/bayes/test_hmc.py::test_a_transition_keeps_the_law_at_a_step_that_is_far_too_long"
CHAIN_CHECKS = "tests/multilevel/test_chains.py"
GROUP_DENSITY = "tests/regression/test_hierarchical_density.py"
ERROR_BAR = "tests/multilevel/test_error_bar.py"


@dataclass(frozen=True)
class Mutation:
    """Replacing ``old`` by ``new`` in the package's ``file`` must make ``test`` fail."""

    name: str
    file: str
    old: str
    new: str
    test: str

    def source(self) -> str:
        """Return the text of the mutated file."""
        text = (ROOT / "mlmc_torch" / self.file).read_text(encoding="utf-8")
        if (count := text.count(self.old)) != 1:
            raise SystemExit(
                f"{self.name}: expected {self.old!r} once in mlmc_torch/{self.file}, found it "
                f"{count} times. Update the mutation to match the source."
            )
        mutated = text.replace(self.old, self.new)
        # Imports are lazy, so a syntax error would fail inside a test and count as caught.
        compile(mutated, self.file, "exec")
        return mutated


def scaled(name: str, file: str, factor: str, test: str) -> Mutation:
    """Return the mutation that makes the expression ``factor`` 10% too large."""
    return Mutation(name, file, factor, f"1.1 * {factor}", test)


CHAINS, SCHEME = "bayes/samplers/langevin/chains.py", "sde/integrators/base.py"
SPLITTING = "sde/integrators/splitting.py"
ASSESSMENT, BIAS, PLANNER = "stats/assessment.py", "stats/bias.py", "planning/planner.py"
BUDGET = "planning/budget.py"
ERROR_BAR_FAULTS = [
    ("variance, scale", "stats/moments.py", "return self.m2 / max(", "return 0.8 * self.m2 / max("),
    (
        "variance, corrections",
        ASSESSMENT,
        "trusted[in_sum]",
        "(trusted[in_sum].T * np.equal(in_sum, 0)).T",
    ),
    ("variance, extrapolation", ASSESSMENT, "x * weights[:, None] ** 2", "x"),
    ("bias, left out", "summary.py", "np.hypot(self.std_error, bias)", "self.std_error"),
    ("bias, tail", BIAS, "/ (growth - 1)", "/ growth"),
    ("bias, declared", ASSESSMENT, "self.tail.size + self.extra_bias", "self.tail.size"),
    ("allocation, shares", PLANNER, "np.sqrt(worst / costs)", "np.sqrt(worst)"),
    ("allocation, budget", BUDGET, "(tolerance.noise_share * self.bound) ** 2", "self.bound**2"),
]
MUTATIONS = [
    scaled("noise scale, plain chain", CHAINS, "math.sqrt(2 * self.step_size)", CHAIN_LEVELS),
    scaled("noise scale, exponential chain", CHAINS, "math.sqrt(1 - a * a)", CHAIN_LEVELS),
    scaled("noise scale, kinetic chain", CHAINS, "torch.linalg.cholesky(", CHAIN_LEVELS),
    scaled("noise scale, SDE schemes", SCHEME, "math.sqrt(step_size)", WEAK_ORDER),
    scaled("noise scale, SK-ROCK", "sde/integrators/srock.py", "math.sqrt(step_size)", WEAK_ORDER),
    scaled("noise scale, splittings", SPLITTING, "math.sqrt(variance)", WEAK_ORDER),
    scaled("noise scale, compiled Euler", "sde/compiled/blocks.py", "step_size.sqrt()", COMPILED),
    Mutation(
        "no N / s, uniform rows",
        "bayes/samplers/langevin/gradients.py",
        "self.row_weights.expand(rows.shape) / rows.shape[1]",
        "torch.ones_like(self.row_weights).expand(rows.shape)",
        CHAIN_LEVELS,
    ),
    Mutation(
        "no N / s, rows by influence",
        "bayes/samplers/langevin/gradients.py",
        "take_rows(self.row_weights, rows) / rows.shape[1]",
        "take_rows(self.row_weights, rows) / self.rows",
        UNBIASED,
    ),
    Mutation(
        "coarse noise, plain chain",
        CHAINS,
        "(first + second) / math.sqrt(2)",
        "first",
        CHAIN_LEVELS,
    ),
    Mutation(
        "coarse noise, exponential chain",
        CHAINS,
        "math.sqrt(1 + a * a)",
        "math.sqrt(2)",
        CHAIN_LEVELS,
    ),
    Mutation(
        "coarse noise, kinetic chain",
        CHAINS,
        "self._drift(*second)",
        "self._drift(*first)",
        CHAIN_LEVELS,
    ),
    Mutation(
        "coarse noise, minibatch",
        "bayes/samplers/langevin/couplings.py",
        "second[:, :half]",
        "first[:, :half]",
        BATCH_LAW,
    ),
    scaled("coarse noise, SDE schemes, scale", SCHEME, "math.sqrt(0.5)", HEAD_START),
    Mutation(
        "coarse noise, SDE schemes, sign", SCHEME, "first + second", "first - second", HEAD_START
    ),
    Mutation(
        "coarse noise, splittings",
        SPLITTING,
        "torch.add(second, first, alpha=self.decay)",
        "torch.add(second, first, alpha=-self.decay)",
        STRONG_ORDER,
    ),
    Mutation(
        "no head start, plain chain",
        "bayes/samplers/langevin/courses.py",
        "fine, start, self.head_start,",
        "fine, start, 0,",
        CHAIN_LEVELS,
    ),
    Mutation(
        "no head start, whitened chains",
        "bayes/samplers/langevin/courses.py",
        "(start, start), self.head_start,",
        "(start, start), 0,",
        CHAIN_LEVELS,
    ),
    Mutation(
        "effort, no minibatches",
        PILOT + "batching.py",
        "if batch_size or not",
        "if True or not",
        EFFORT,
    ),
    Mutation(
        "effort, no refit",
        PILOT + "stages.py",
        "ensemble.quick or attempt",
        "True or attempt",
        EFFORT,
    ),
    Mutation(
        "effort, no glance", PILOT + "stages.py", "insist and glance", "False and glance", EFFORT
    ),
    Mutation(
        "effort, coarse steps uncounted",
        "bayes/samplers/langevin/levels.py",
        " + members * course.shared",
        "",
        EFFORT,
    ),
    Mutation(
        "pilot, chains on one mode only",
        PILOT + "stages.py",
        "if len(ensemble.modes) > 1:",
        "if False:",
        "tests/bayes/test_pilot.py",
    ),
    Mutation("no head start, SDE", "sde/levels/uniform.py", "steps - 2 * shared", "0", HEAD_START),
    Mutation(
        "richardson, unweighted variances",
        "multilevel/methods/richardson.py",
        "self.weigh(self.weights)",
        "self.value = self.weights @ self.means",
        "tests/methods/test_richardson.py",
    ),
    Mutation(
        "nested, one half only",
        "multilevel/nested.py",
        "tuple(coarse)",
        "coarse[0]",
        "tests/methods/test_nested.py",
    ),
    Mutation(
        "multi-index, one term beyond",
        "multilevel/methods/indices/assessment.py",
        "series / (1 - decay)",
        "series * (1 + decay)",
        "tests/methods/test_multi_index.py",
    ),
    *(
        Mutation(f"error bar, {name}", f"multilevel/{file}", old, new, ERROR_BAR)
        for name, file, old, new in ERROR_BAR_FAULTS
    ),
    Mutation(
        "HMC accepts too much",
        "bayes/samplers/hmc/kernel.py",
        "accepted = u.log_() < -error",
        "accepted = u.log_() < -error / 2",
        HMC_LAW,
    ),
    Mutation(
        "HMC keeps a rejected gradient",
        "bayes/samplers/hmc/kernel.py",
        "torch.where(accepted[:, None], end.gradient, start.gradient)",
        "end.gradient",
        HMC_LAW,
    ),
    Mutation(
        "HMC keeps its metric's points",
        "bayes/samplers/hmc/warmup/settle.py",
        "ensemble = yield from _forget_fit(ensemble, generator)",
        "pass",
        "tests/bayes/test_hmc_warm_up.py::test_a_low_rank_metric_does_not_hold_the_chains_together",
    ),
    Mutation(
        "chains use a false control",
        "multilevel/chains/assessment.py",
        "len(controls) and is_true[: power + 1].all()",
        "len(controls)",
        CHAIN_CHECKS,
    ),
    Mutation(
        "chains ignore the warm-up's bias",
        "multilevel/chains/assessment.py",
        "bias = offset * np.sqrt(",
        "bias = 0 * offset * np.sqrt(",
        CHAIN_CHECKS,
    ),
    Mutation(
        "chains ignore unmet probabilities",
        "multilevel/chains/assessment.py",
        "np.maximum(jump, self.priced)",
        "jump",
        CHAIN_CHECKS,
    ),
    Mutation(
        "chains ignore heavy tails",
        "multilevel/chains/planner.py",
        "shapes * (varies & ~is_covered)",
        "shapes * 0",
        CHAIN_CHECKS,
    ),
    Mutation(
        "chains ignore their memory",
        "multilevel/chains/planner.py",
        "[: len(shapes)] *= self.tail_matters | (shapes < _SKEWED)",
        " *= 0",
        CHAIN_CHECKS,
    ),
    Mutation(
        "wrong Jacobian, group sds",
        "regression/factorise/whitening.py",
        "(1 + skew * z / radius).log()",
        "(1 - skew * z / radius).log()",
        GROUP_DENSITY,
    ),
    Mutation(
        "wrong Jacobian, correlations",
        "regression/parameters.py",
        "(_width(x) - _pairs(x)[1]) * log_sech",
        "2 * log_sech",
        GROUP_DENSITY,
    ),
]


def first_failure(tests: list[str], mutation: Mutation | None = None) -> str | None:
    """Run ``tests`` in a fresh copy of the project, and name the one that fails, if any."""
    with tempfile.TemporaryDirectory(prefix="mutant-") as folder:
        copy = Path(folder)
        for name in COPIED:
            shutil.copytree(ROOT / name, copy / name, ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(ROOT / "pyproject.toml", copy)
        if mutation:
            (copy / "mlmc_torch" / mutation.file).write_text(mutation.source(), encoding="utf-8")
        # With -m, the copy comes before an installed package on the import path.
        command = [sys.executable, "-m", "pytest", "-x", "-q", "-rf", "--color=no", *tests]
        run = subprocess.run(
            command, check=False, cwd=copy, capture_output=True, text=True, errors="replace"
        )
    if run.returncode == 0:
        return None
    # A test that could not be collected shows nothing.
    if failed := re.search(r"^FAILED (.+?)(?: - .*)?$", run.stdout, re.MULTILINE):
        return failed[1]
    raise SystemExit(f"pytest could not run {' '.join(tests)}:\n{run.stdout}{run.stderr}")


def main() -> int:
    parser = argparse.ArgumentParser(description="Check that each fault turns a test red.")
    parser.add_argument("words", nargs="*", help="run the mutations with any of these in the name")
    words = parser.parse_args().words
    chosen = [m for m in MUTATIONS if not words or any(word in m.name for word in words)]
    if not chosen:
        parser.error(f"no name contains any of {words}; choose from {[m.name for m in MUTATIONS]}")
    # A mutation that does not fit should stop the run before any slow test does.
    for mutation in chosen:
        mutation.source()
    if failure := first_failure(sorted({mutation.test for mutation in chosen})):
        raise SystemExit(f"{failure} fails without a mutation. Mend it first.")
    survivors = 0
    for mutation in chosen:
        failure = first_failure([mutation.test], mutation)
        survivors += failure is None
        verdict = f"red: {failure}" if failure else f"SURVIVED {mutation.test}"
        print(f"{mutation.name:<36}{verdict}", flush=True)
    print(f"{len(chosen) - survivors} of {len(chosen)} mutants were caught.")
    return 1 if survivors else 0


if __name__ == "__main__":
    sys.exit(main())
