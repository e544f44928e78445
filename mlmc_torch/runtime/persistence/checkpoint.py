"""When a run's state goes to disk: regularly, at the end, and before a signal ends it."""

import errno
import shutil
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any, NoReturn, TypeVar

import numpy as np
import torch

from mlmc_torch.runtime.compilation import eagerly
from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.persistence.archive import (
    Contents,
    FilePath,
    as_path,
    keep_copy,
    read_archive,
    remove_drafts,
    under,
    write_archive,
)
from mlmc_torch.runtime.persistence.pilot_log import MismatchError, PilotLog, logging_to
from mlmc_torch.runtime.recognition import provenance
from mlmc_torch.runtime.recognition.identity import (
    Identity,
    array_checksum,
    data_checksum,
    differences,
    roughly,
)
from mlmc_torch.runtime.streams import resolve_seed

Prepared = TypeVar("Prepared")

# Saves are at least this far apart, and take at most one part in so many of the time.
MIN_INTERVAL_SECONDS = 1.0
_WORK_PER_SAVE = 50
# The facts that come from random samples.
_DRAWN = ("streams", "probe", "model or sampler")
_READERS = {
    "checkpoint": "which Result.load can open as an estimate, and ",
    "checkpoint of draws": "which Draws.load can open, and ",
}


class Checkpoint:
    """A file that holds the latest state of one run. Until opened, it does nothing.

    Attributes:
        stored: What the file held when the run began, if it existed and is of use.
        inherited: Whether another release of mlmc_torch, torch or NumPy wrote that.
        moved: Whether it was drawn from other random streams, such as another device's.
        log: What this run's pilots found, which every save includes.
        parts: The latest state of each `Part`, if it has any.
    """

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.path: Path | None = None
        self.stored: Contents | None = None
        self.inherited = self.moved = False
        self.log = PilotLog()
        self.parts: dict[str, Callable[[], Contents]] = {}
        self._identity: Identity = {}
        self._theirs: Identity = {}
        self._doubted = self._superseded = False
        self._latest: Callable[[], Contents] | None = None
        self._due = 0.0

    def open(self, path: FilePath | None, seed: int | None, team: Team) -> int:
        """Read the file on rank 0, check that it can be written, and return the run's seed.

        Without a ``seed``, that is the stored one, or else one that rank 0 draws.
        """
        team.agree(lambda: {"seed": seed if seed is None else resolve_seed(seed)})
        return team.from_leader(lambda: resolve_seed(self._read(path, seed)))

    def _read(self, path: FilePath | None, seed: int | None) -> int | None:
        if path is None:
            return seed
        self.path = as_path(path, self.kind)
        if self.path.exists():
            self.stored = read_archive(path, self.kind)
            self._theirs = theirs = dict(self.stored[0]["identity"])
            if self.stored[0]["version"] == 1:
                theirs["probe"] = roughly(theirs["probe"], theirs["slack"])
            if self.stored[0]["version"] < 3 and "sampler" in theirs:
                # The last entry was the type of device.
                theirs["sampler"] = theirs["sampler"][:-1]
            stored, self.inherited = theirs["seed"], theirs.get("release") != provenance.release()
            if seed not in (None, stored):
                self.refuse(f"seed ({stored}, not {seed})")
            seed = stored
        remove_drafts(self.path)
        write_archive(path, self.kind, {}, {}, rehearse=True)
        return seed

    def prepared(self, prepare: Callable[[], Prepared], source: Any, team: Team) -> Prepared:
        """Run ``prepare`` with the file's pilot if it has one, and on other ranks with rank 0's.

        ``source`` is the user's problem.
        """
        if team.size == 1 and not self.path:
            with logging_to(None):
                return prepare()
        outcome: list[Prepared] = []

        def run(contents: Contents | None) -> Contents:
            self.log = PilotLog(contents)
            with logging_to(self.log), eagerly() if self.lacks_pilot else nullcontext():
                outcome.append(prepare())
            return self.log.contents

        def lead() -> Contents:
            try:
                return run(self.stored)
            except MismatchError as error:
                self._identity = provenance.users_facts(source) | {"data": data_checksum(source)}
                self._disown(error.names)
            return run(None)

        def follow() -> Identity:
            try:
                outcome or run(shared)
            except MismatchError as error:
                return {"data": data_checksum(source), "problem": error.names}
            return {"data": data_checksum(source), "problem": None} if team.size > 1 else {}

        shared = team.from_leader(lead)
        team.agree(follow)
        return outcome[0]

    def _disown(self, names: tuple[str, ...]) -> None:
        """Refuse or give up a file whose pilot does not fit."""
        changed = provenance.users_changes if self.inherited else differences
        if "data" in changed(self._identity, self._theirs):
            self.refuse("data")
        if names:
            self.refuse(" and ".join(names))
        self._give_up()

    @property
    def lacks_pilot(self) -> bool:
        """Whether the file is of a format that holds no pilot, and so needs the same one run again.

        Its writer had only Langevin chains on the model as written, ran that model eagerly, and
        piloted alike for every tolerance. A replay then shows whether the levels are the same.
        """
        return self.stored is not None and "pilot" not in self.stored[0]

    @property
    def outdated_pilot(self) -> bool:
        """Whether the pilot came from a file that has since been given up."""
        return self.log.recalled and not self.stored

    def claim(
        self, identity: Identity, source: Any, device: torch.device, witnessed: bool = False
    ) -> None:
        """Refuse a file that another problem wrote.

        Where another release may be the cause, `stored` is given up instead, and the file kept.

        Args:
            identity: The facts of this run.
            source: The user's problem, from which come the facts that hold across releases.
            device: Where the run draws its random numbers.
            witnessed: Whether `verify` follows, which can clear a doubt.
        """
        if not self.path:
            return
        identity = identity | provenance.streams_on(device)
        ours = identity | provenance.users_facts(source) | {"release": provenance.release()}
        self._identity, theirs = ours, self._theirs
        names = differences(identity, theirs) if self.stored else []
        self.moved = "streams" in names
        if self.moved:
            names = [name for name in names if name not in _DRAWN]
            # No sample can be drawn again, so the numbers in the problem must speak for it.
            same_source = provenance.same_source(ours, theirs)
            edits = {"constants", "numbers"} if same_source else {"constants"}
            if not names and edits.intersection(differences(ours, theirs)):
                self.refuse("problem")
            if "pilot" in names or not (same_source or self.log.vouches):
                # Other streams may have led a pilot that is not stored to other levels.
                self.inherited, names, witnessed = True, names or ["pilot"], False
        if not names:
            return
        if not self.inherited:
            # Other facts explain a change in the probe, or in the pilot.
            causes = [name for name in names if name not in ("probe", "pilot")]
            self.refuse(" and ".join(causes) or "problem")
        if causes := provenance.users_changes(self._identity, self._theirs):
            self.refuse(" and ".join(causes))
        self._doubted = True
        if self.moved or not witnessed or provenance.levels_moved(self._identity, self._theirs):
            self._give_up()

    def verify(self, reproduces: Callable[[], bool], conclusive: bool) -> bool:
        """Whether to go on from `stored`. If not, and this release wrote it, it is refused.

        Args:
            reproduces: Draws stored samples again, and says whether they came out the same.
            conclusive: Whether it does so on every level, which outweighs any other fact.
        """
        try:
            holds = (conclusive or not self._doubted) and reproduces()
        except (DivergenceError, ValueError):
            # The stored levels need not exist in this release.
            if not self.inherited:
                raise
            holds = False
        if not holds:
            self._give_up()
        return holds

    def _give_up(self) -> None:
        # No release changes the numbers in the user's functions.
        if not self.inherited or "constants" in differences(self._identity, self._theirs):
            self.refuse("problem")
        self.stored, self._superseded = None, True

    def start_over(self) -> None:
        """Let the run's next pilot and state take the place of those so far."""
        self.stored, self._latest, self.log = None, None, PilotLog()

    def require_room(self, size: int) -> None:
        """Refuse a disk that cannot hold a file of ``size`` bytes beside its next version."""
        if not self.path:
            return
        needed = 2 * size - (self.path.stat().st_size if self.stored else 0)
        if (free := shutil.disk_usage(self.path.resolve().parent).free) < needed:
            raise OSError(
                errno.ENOSPC,
                f"the {self.kind} {self.path} will need {needed / 1e6:.3g} MB more, and its disk "
                f"has {free / 1e6:.3g} MB free",
            )

    def update(self, contents: Callable[[], Contents]) -> None:
        """Take note of a consistent state, and save it if a save is due."""
        # It refers to the run, and the cycle would keep a large pilot's memory past the call.
        self._latest = contents if self.path else None
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """Write the latest state, if it is not on disk yet."""
        if self.path and self._latest:
            if self._superseded:
                self._keep_old(self.path)
            started = time.monotonic()
            (header, arrays), (pilot, findings) = self._latest(), self.log.contents
            header = {"identity": self._identity, **pilot, **header}
            write_archive(self.path, self.kind, header, findings | arrays)
            self._latest, now = None, time.monotonic()
            self._due = now + max(MIN_INTERVAL_SECONDS, _WORK_PER_SAVE * (now - started))

    def _keep_old(self, path: Path) -> None:
        checksum = array_checksum(np.fromfile(path, np.uint8))
        copy = path.with_name(f"{path.stem}.before-{checksum:08x}{path.suffix}")
        # The warning comes first, so that a filter that makes it an error leaves the file alone.
        warnings.warn(
            f"the checkpoint {path} comes from "
            f"{self._theirs.get('release', 'an earlier release')}, and its samples cannot be "
            "continued here: the pilot, the random numbers or the problem have changed. The run "
            f"starts afresh. The old file is kept as {copy.name}, "
            f"{_READERS.get(self.kind, '')}which can be resumed with the software that wrote it",
            stacklevel=2,
        )
        keep_copy(path, copy)
        self._superseded = False

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Save however the enclosed code ends, Ctrl-C and SIGTERM included."""
        catches = self.path and threading.current_thread() is threading.main_thread()
        # A handler of the user's own stays: if it raises, the save below happens all the same.
        catches = catches and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
        if catches:
            signal.signal(signal.SIGTERM, _exit)
        try:
            yield
        finally:
            try:
                self.save()
            finally:
                if catches:
                    signal.signal(signal.SIGTERM, signal.SIG_DFL)

    def refuse(self, what: str) -> NoReturn:
        """Say what the file does not share with this run."""
        raise ValueError(
            f"the checkpoint {self.path} comes from a different {what}, and was left untouched. "
            "Give this run another path, or delete the file"
        )


class Part(Checkpoint):
    """One of many runs in a ``file`` that has been claimed. Its ``key`` says what it estimates."""

    def __init__(self, file: Checkpoint, key: str) -> None:
        super().__init__(file.kind)
        self._file, self._key, self.inherited, self.moved = file, key, file.inherited, file.moved
        self.stored = self._stored_runs().get(key)

    def prepared(self, prepare: Callable[[], Prepared], source: Any, team: Team) -> Prepared:
        return prepare()

    def verify(self, reproduces: Callable[[], bool], conclusive: bool) -> bool:
        return self._file.verify(reproduces, conclusive)

    def update(self, contents: Callable[[], Contents]) -> None:
        self._file.parts[self._key] = contents
        self._file.update(self._all_runs)

    def _stored_runs(self) -> dict[str, Contents]:
        header, arrays = self._file.stored or ({}, {})
        return {key: (own, under(f"{key}/", arrays)) for key, own in header.get("runs", {}).items()}

    def _all_runs(self) -> Contents:
        # Stored runs that this job has not come to, or has no use for, stay in the file.
        runs = self._stored_runs() | {key: latest() for key, latest in self._file.parts.items()}
        arrays = {f"{key}/{name}": x for key, run in runs.items() for name, x in run[1].items()}
        return {"runs": {key: run[0] for key, run in runs.items()}}, arrays


def _exit(number: int, frame: object) -> None:
    raise SystemExit(128 + number)
