"""`estimate`: check the arguments, run the multilevel loop, and assemble the result."""

import time
import warnings

from mlmc_torch.multilevel.chains.problem import ChainProblem
from mlmc_torch.multilevel.chains.run import ChainRun
from mlmc_torch.multilevel.methods.base import Method
from mlmc_torch.multilevel.methods.choice import METHODS
from mlmc_torch.multilevel.problem import Problem, Setback
from mlmc_torch.multilevel.reasons import Reason, from_concerns, out_of_time
from mlmc_torch.multilevel.result import Result
from mlmc_torch.multilevel.resume.start import begin
from mlmc_torch.multilevel.run import LevelRun, StartOverError
from mlmc_torch.multilevel.stats.ledger import Ledger
from mlmc_torch.multilevel.summary import Summary
from mlmc_torch.multilevel.tolerance import Tolerance
from mlmc_torch.runtime.arguments import one_of
from mlmc_torch.runtime.call import Call
from mlmc_torch.runtime.compilation import Mode, compilation
from mlmc_torch.runtime.deadline import time_limit
from mlmc_torch.runtime.display.progress import Progress
from mlmc_torch.runtime.errors import ConvergenceWarning
from mlmc_torch.runtime.parallel.shards import over_shards
from mlmc_torch.runtime.persistence.archive import FilePath


@over_shards
def estimate(
    problem: Problem,
    *,
    atol: float | None = None,
    rtol: float | None = None,
    sd_tol: float | None = None,
    confidence: float | None = None,
    method: str = "multilevel",
    seed: int | None = None,
    max_seconds: float | None = None,
    checkpoint: FilePath | None = None,
    compile: Mode = "auto",
    progress: bool | None = None,
    distributed: bool | None = None,
) -> Result:
    """Estimate an expectation to a stated accuracy, bias included.

    Each component's root mean square error is brought under
    ``max(atol, rtol * |value|, sd_tol * sd)``, where ``sd`` is the quantity's standard deviation.
    With no tolerance given, ``sd_tol`` is 0.01.

    Args:
        problem: What to estimate.
        atol: The absolute tolerance.
        rtol: The tolerance relative to the value.
        sd_tol: The tolerance in standard deviations of the quantity.
        confidence: Bound the absolute error with this probability instead.
        method: ``"multilevel"``; ``"qmc"`` for the same on scrambled Sobol points; ``"unbiased"``
            for a random number of levels, which leaves no bias; ``"richardson"`` for weights that
            cancel the leading terms of the bias, given the problem's ``weak_order``; or
            ``"single"`` for plain Monte Carlo on one level that is fine enough, as a baseline.
        seed: Fixes the result and leaves torch's global generator alone. ``None`` draws one from
            that generator.
        max_seconds: Return what there is after about this long.
        checkpoint: A file that the run saves itself to. The same call resumes from it, and a
            tighter tolerance reuses its samples.
        compile: Whether an SDE's steps, or a tall posterior's passes and chains, are compiled.
            ``"auto"`` compiles once the work would repay it. The result is the same up to
            rounding, which in float32 can change a posterior's minibatches, and so its noise.
        progress: Whether to show a bar. ``None`` shows one during long runs, on a terminal or in
            a notebook.
        distributed: Whether to share the work among the ranks of ``torch.distributed``, all of
            which must make this call. ``None`` does so under ``torchrun`` or in a process group,
            and raises an error if a rank has not come within a minute. ``True`` waits an hour.

    Returns:
        The estimate. If the tolerance was not met, ``converged`` is false and a
        `ConvergenceWarning` gives the cause.

    Raises:
        DivergenceError: A sample was NaN or infinite.
        ValueError: The method cannot serve the problem.
    """
    tolerance = Tolerance.parse(atol, rtol, sd_tol, confidence)
    chosen = METHODS[one_of("method", method, METHODS)](tolerance)
    call = Call.open("checkpoint", seed, max_seconds, checkpoint, progress, distributed)
    with compilation(compile), time_limit(call.seconds):
        result = drive(problem, chosen, call)[0]
    if call.team.leads:
        warn_unconverged(result.reasons, stacklevel=3)
    return result


def drive(problem: Problem, method: Method, call: Call) -> tuple[Result, list[Reason], Ledger]:
    """Run the loop under the caller's time limit. Warn of nothing."""
    started = time.perf_counter()
    with call.running() as bar:
        summary, reasons = _complete(problem, method, call, bar)
    result = Result(
        **summary.fields(reasons), seed=call.seed, seconds=time.perf_counter() - started
    )
    return result, reasons, summary.found.ledger


def _complete(
    problem: Problem, method: Method, call: Call, bar: Progress, setback: Setback | None = None
) -> tuple[Summary, list[Reason]]:
    """Run the pilot, and then its chains or its levels. Those may call for another pilot."""
    bar.begin_pilot()
    sampler, call = begin(problem, method, call, setback)
    run: ChainRun | LevelRun
    if isinstance(sampler.problem, ChainProblem):
        run = ChainRun(sampler.problem, sampler, method.tolerance, call, bar)
    else:
        run = LevelRun(problem, sampler, method, call, bar)
    try:
        reasons = run.complete()
    except StartOverError as error:
        setback = error.setback
    else:
        if reasons is None:
            reasons = [*from_concerns(sampler.problem.setup.concerns), out_of_time(call.seconds)]
        return run.summary(reasons), reasons
    if setback:
        call.file.start_over()
    return _complete(problem, method, call, bar, setback)


def warn_unconverged(reasons: tuple[str, ...], stacklevel: int) -> None:
    """Warn of ``reasons``, if there are any. ``stacklevel`` counts from the caller."""
    if reasons:
        message = "Not converged: " + "; ".join(reasons)
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)
