"""Share jobs among the processes of ``torch.distributed``, so that all get every result."""

import bisect
import itertools
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch.distributed as dist
from torch.linalg import LinAlgError

from mlmc_torch.runtime.deadline import OutOfTimeError
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.parallel.rendezvous import meet
from mlmc_torch.runtime.parallel.workers import Job, Outcome
from mlmc_torch.runtime.recognition.identity import Identity, differences

Value = TypeVar("Value")

# Ranks exchange results about this often: seldom enough to hide the waiting, and often enough
# for checkpoints. The bounds are on each rank's jobs between two exchanges.
_WAVE_SECONDS, _MIN_WAVE, _MAX_WAVE = 1.0, 2, 64
_KEPT_ERRORS = (
    OutOfTimeError,
    DivergenceError,
    LinAlgError,
    ValueError,
    TypeError,
    OSError,
    RuntimeError,
)
# While this holds, every team is one of this process alone.
IS_ALONE = ContextVar("alone", default=False)


class _Report(NamedTuple):
    """The jobs that one rank took, the values of those it finished, and what stopped it."""

    taken: Sequence[int]
    values: list[Any]
    seconds: float
    error: Any

    @property
    def precedence(self) -> tuple[bool, int]:
        """Whether time ran out, and the job that failed. The least of these is raised."""
        return isinstance(self.error, OutOfTimeError), [*self.taken[len(self.values) :], 0][0]


@dataclass
class Team:
    """This process's ``rank`` among ``size``. A lone process is a team of one."""

    rank: int = 0
    size: int = 1
    store: Any = None
    group: Any = None
    # What every rank knows alike of the work so far. The speed is that of one rank.
    _exchanges: int = 0
    _weight_per_second: float = 0.0

    @classmethod
    def join(cls, distributed: bool | None, patiently: bool = False) -> "Team":
        """Return the team of the process group, which is started here under ``torchrun``."""
        if distributed is not None and not isinstance(distributed, bool):
            raise TypeError(f"distributed must be True, False or None, got {distributed!r}")
        if IS_ALONE.get():
            return cls()
        if distributed is not False and (place := meet(asked_for=patiently or bool(distributed))):
            return cls(*place)
        if distributed:
            raise ValueError("distributed=True needs torchrun, or an initialised process group")
        return cls()

    @property
    def leads(self) -> bool:
        """Whether this is the process that prints and writes."""
        return self.rank == 0

    def gather(self, task: Callable[[], Value]) -> list[Value]:
        """Run ``task`` on every rank and return all results. One rank's error ends them all."""
        if self.size == 1:
            return [task()]
        reports = self._exchange((task() for _ in range(1)), [self.rank])
        _raise_first(reports)
        return [report.values[0] for report in reports]

    def from_leader(self, task: Callable[[], Value]) -> Value:
        """Run ``task`` on rank 0, and return its result everywhere."""
        results: list[Any] = self.gather(task if self.leads else lambda: None)
        return results[0]

    def agree(self, identify: Callable[[], Identity]) -> Identity:
        """Return rank 0's identity, having checked that every rank has the same one."""
        ours, *others = self.gather(identify)
        for rank, other in enumerate(others, start=1):
            if names := differences(ours, other):
                hint = " Rounding in your `prepare` method may differ between machines."
                hint *= "pilot" in names
                raise ValueError(
                    f"ranks 0 and {rank} differ in their {' and '.join(names)}.{hint} All must "
                    "have the same model, data and arguments; for separate runs, pass "
                    "distributed=False"
                )
        return ours

    def map(
        self,
        run: Callable[[Iterable[Job]], Generator[Outcome, None, None]],
        jobs: Iterable[Job],
        weigh: Callable[[Job], float] = lambda _: 1.0,
    ) -> Generator[list[Outcome], None, None]:
        """Yield the outcomes in order, in the batches in which they become known to all.

        ``run`` does one rank's share, and ``weigh`` guesses a job's time in any fixed unit. As in
        one process, all jobs before a failure are yielded.
        """
        if self.size == 1:
            with closing(run(jobs)) as outcomes:
                yield from ([outcome] for outcome in outcomes)
            return
        for wave in self._waves((job, weigh(job)) for job in jobs):
            known, reports = self._share(run, wave)
            yield [known[i] for i in itertools.takewhile(known.__contains__, itertools.count())]
            _raise_first(reports)

    def _waves(self, jobs: Iterator[tuple[Job, float]]) -> Iterator[list[tuple[Job, float]]]:
        """Group weighed jobs by time. A short last wave could not be balanced, so it joins in."""
        waiting: list[tuple[Job, float]] = []
        least, most = _MIN_WAVE * self.size, _MAX_WAVE * self.size
        while waiting := [*waiting, *itertools.islice(jobs, 2 * most - len(waiting))]:
            budget = _WAVE_SECONDS * self._weight_per_second * self.size
            totals = list(itertools.accumulate(weight for _, weight in waiting))
            count = max(least, min(bisect.bisect(totals, budget), most))
            if len(waiting) < 2 * count and totals[-1] <= 2 * budget:
                count = len(waiting)
            yield waiting[:count]
            del waiting[:count]

    def _share(
        self,
        run: Callable[[Iterable[Job]], Generator[Outcome, None, None]],
        wave: list[tuple[Job, float]],
    ) -> tuple[dict[int, Outcome], list[_Report]]:
        """Do the longest jobs first, so that ranks finish together. Return outcomes by index."""
        known: dict[int, Outcome] = {}
        failures: list[_Report] = []
        order = sorted(range(len(wave)), key=lambda index: -wave[index][1])
        while order:
            taken: list[int] = []
            reports = self._exchange(run(wave[i][0] for i in self._take(order, taken)), taken)
            known |= {i: x for r in reports for i, x in zip(r.taken, r.values, strict=False)}
            failures += [report for report in reports if report.error]
            if not failures:
                seconds = max(1e-3, sum(report.seconds for report in reports))
                self._weight_per_second = sum(weight for _, weight in wave) / seconds
            # One process would have done the jobs before a failure, and might have failed there.
            causes = (report.precedence for report in failures)
            end = min((0 if is_late else job for is_late, job in causes), default=0)
            order = [index for index in order if index < end and index not in known]
        return known, failures

    def _take(self, order: list[int], taken: list[int]) -> Iterator[int]:
        """Yield the next job that no rank has, so that a slow rank holds up no other."""
        place, counter = self.rank, f"wave/{self._exchanges}"
        while place < len(order):
            taken.append(order[place])
            yield order[place]
            place = self.size + self.store.add(counter, 1) - 1

    def _exchange(self, values: Iterable[Any], taken: list[int]) -> list[_Report]:
        """Go through ``values`` as far as they get, and return every rank's report."""
        started, finished, failure = time.monotonic(), [], None
        try:
            for value in values:
                finished.append(value)  # noqa: PERF402 (an error must leave the earlier ones)
        except Exception as error:
            failure = error
        reports: list[Any] = [None] * self.size
        report = _Report(
            taken, finished, time.monotonic() - started, failure and portable(failure, self.rank)
        )
        dist.all_gather_object(reports, report, self.group)
        self._exchanges += 1
        if failure:
            reports[self.rank].error.__cause__ = failure
        return reports


def portable(error: Exception, rank: int) -> Exception:
    """Return an error that any rank can unpickle, and that names the one it came from."""
    if hasattr(error, "from_rank"):
        return error
    kind = next((kind for kind in _KEPT_ERRORS if isinstance(error, kind)), RuntimeError)
    name = "" if type(error) is kind else f"{type(error).__name__}: "
    named: Any = kind(f"on rank {rank}: {name}{error}")
    named.from_rank = rank
    return named


def _raise_first(reports: list[_Report]) -> None:
    """Raise the same error on every rank, since some errors are answered and the run goes on."""
    if failures := [report for report in reports if report.error]:
        raise min(failures, key=lambda report: report.precedence).error
