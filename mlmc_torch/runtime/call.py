"""What one call of a public function runs with: its seed, time limit, bar, ranks and file."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace

from mlmc_torch.runtime.arguments import positive
from mlmc_torch.runtime.display.progress import Progress
from mlmc_torch.runtime.modes import numerical_mode
from mlmc_torch.runtime.parallel.ranks import Team
from mlmc_torch.runtime.persistence.archive import Contents, FilePath
from mlmc_torch.runtime.persistence.checkpoint import Checkpoint


@dataclass(frozen=True)
class Call:
    """By default it runs on this rank alone, with no file. The caller enforces ``seconds``."""

    seed: int
    seconds: float | None
    progress: bool | None
    team: Team = field(default_factory=Team)
    file: Checkpoint = field(default_factory=lambda: Checkpoint("checkpoint"))

    @classmethod
    def open(
        cls,
        kind: str,
        seed: int | None,
        max_seconds: float | None,
        checkpoint: FilePath | None,
        progress: bool | None,
        distributed: bool | None,
    ) -> "Call":
        """Check the user's arguments, meet the other ranks, and read a file of this ``kind``."""
        seconds = None if max_seconds is None else positive("max_seconds", max_seconds)
        team, file = Team.join(distributed), Checkpoint(kind)
        return cls(file.open(checkpoint, seed, team), seconds, progress, team, file)

    @contextmanager
    def running(self) -> Iterator[Progress]:
        """Show a bar on rank 0, and save however the enclosed code ends."""
        bar = Progress(self.progress if self.team.leads else False)
        with closing(bar), numerical_mode(), self.file.guard():
            yield bar

    def alone(self) -> "Call":
        """Return the same call with no other rank and no file."""
        return replace(self, team=Team(), file=Checkpoint(self.file.kind))

    def note(self, contents: Callable[[], Contents]) -> None:
        """Have rank 0 take note of a consistent state."""
        self.team.from_leader(lambda: self.file.update(contents))
