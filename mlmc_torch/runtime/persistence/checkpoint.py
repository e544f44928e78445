"""When a run's state goes to disk: regularly, at the end, and before a signal ends it."""

import errno
import shutil
import signal
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn, TypeAlias

import numpy as np

from mlmc_torch.runtime.errors import DivergenceError
from mlmc_torch.runtime.identity import Identity, array_checksum, differences, roughly
from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.persistence import provenance
from mlmc_torch.runtime.persistence.archive import (
    FilePath,
    as_path,
    keep_copy,
    read_archive,
    remove_drafts,
    write_archive,
)
from mlmc_torch.runtime.streams import resolve_seed

Contents: TypeAlias = tuple[dict[str, Any], dict[str, np.ndarray]]

# Saves are at least this far apart, and take at most one part in so many of the time.
MIN_INTERVAL_SECONDS = 1.0
_WORK_PER_SAVE = 50


class Checkpoint:
    """A file that holds the latest state of one run. Until opened, it does nothing.

    Attributes:
        stored: What the file held when the run began, if it existed and is of use.
        inherited: Whether another release of mlmc_torch, torch or NumPy wrote that.
    """

    def __init__(self, kind: str) -> None:
        self.kind = kind
        self.path: Path | None = None
        self.stored: Contents | None = None
        self.inherited = False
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
            stored, self.inherited = theirs["seed"], theirs.get("release") != provenance.release()
            if seed not in (None, stored):
                self.refuse(f"seed ({stored}, not {seed})")
            seed = stored
        remove_drafts(self.path)
        write_archive(path, self.kind, {}, {}, rehearse=True)
        return seed

    def claim(self, identity: Identity, source: Any = None, witnessed: bool = False) -> None:
        """Refuse a file that another problem wrote.

        Where another release may be the cause, `stored` is given up instead, and the file kept.

        Args:
            identity: The facts of this run.
            source: The user's problem, from which come the facts that hold across releases.
            witnessed: Whether `verify` follows, which can clear a doubt.
        """
        if not self.path:
            return
        lasting = {} if source is None else provenance.users_facts(source)
        self._identity = identity | lasting | {"release": provenance.release()}
        if not (self.stored and (names := differences(identity, self._theirs))):
            return
        if not self.inherited:
            # Other facts explain a change in the probe, or in the pilot.
            causes = [name for name in names if name not in ("probe", "pilot")]
            self.refuse(" and ".join(causes) or "problem")
        if causes := provenance.users_changes(self._identity, self._theirs):
            self.refuse(" and ".join(causes))
        self._doubted = True
        if not witnessed or provenance.levels_moved(self._identity, self._theirs):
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
        if not self.inherited or provenance.was_edited(self._identity, self._theirs):
            self.refuse("problem")
        self.stored, self._superseded = None, True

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
        self._latest = contents
        if time.monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """Write the latest state, if it is not on disk yet."""
        if self.path and self._latest:
            if self._superseded:
                self._keep_old(self.path)
            started = time.monotonic()
            header, arrays = self._latest()
            write_archive(self.path, self.kind, {"identity": self._identity, **header}, arrays)
            self._latest, now = None, time.monotonic()
            self._due = now + max(MIN_INTERVAL_SECONDS, _WORK_PER_SAVE * (now - started))

    def _keep_old(self, path: Path) -> None:
        checksum = array_checksum(np.fromfile(path, np.uint8))
        copy = path.with_name(f"{path.stem}.before-{checksum:08x}{path.suffix}")
        # The warning comes first, so that a filter that makes it an error leaves the file alone.
        warnings.warn(
            f"the checkpoint {path} comes from {self._theirs.get('release', 'an earlier release')}"
            ", and this release does not draw the samples that it holds: the pilot or the random "
            "streams differ, or else the problem does. The run starts afresh. The old file is "
            f"kept as {copy.name}, which the release that wrote it can resume",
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


def _exit(number: int, frame: object) -> None:
    raise SystemExit(128 + number)
