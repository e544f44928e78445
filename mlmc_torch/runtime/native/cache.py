"""Keep builds on disk, in a folder that only this user can write to.

A build is put in place by one rename, so processes need no lock. It ends in its own checksum,
since loading a damaged library could end the process.
"""

import hashlib
import os
import tempfile
from contextlib import suppress
from pathlib import Path

_KEPT_BUILDS = 512
_DIGEST_BYTES = 32


def find(key: str) -> Path | None:
    """Return the build that was stored under ``key``, if it is whole."""
    with suppress(OSError):
        contents = (path := _path(key)).read_bytes()
        if _digest(contents[:-_DIGEST_BYTES]) == contents[-_DIGEST_BYTES:]:
            with suppress(OSError):
                os.utime(path)
            return path
    return None


def keep(key: str, library: Path) -> None:
    """Store a build if there is a place for it, and drop those that were longest unused."""
    with suppress(OSError):
        path, contents = _path(key), library.read_bytes()
        with tempfile.TemporaryDirectory(dir=path.parent) as scratch:
            (draft := Path(scratch, path.name)).write_bytes(contents + _digest(contents))
            draft.replace(path)
        builds = sorted(path.parent.glob("*.so"), key=lambda build: build.stat().st_mtime)
        for build in builds[:-_KEPT_BUILDS]:
            build.unlink(missing_ok=True)


def _path(key: str) -> Path:
    """Raise `OSError` unless there is a private folder."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    place = Path(os.environ.get("MLMC_TORCH_CACHE", Path(home, "mlmc_torch")))
    if not (place.is_absolute() and hasattr(os, "getuid")):
        raise OSError("builds are not kept")
    place.mkdir(0o700, parents=True, exist_ok=True)
    (folder := place.resolve() / "builds").mkdir(0o700, exist_ok=True)
    for status in (folder.parent.stat(), folder.lstat()):
        if status.st_uid != os.getuid() or status.st_mode & 0o022:
            raise PermissionError(f"other users can write to {folder}")
    return folder / f"{_digest(key.encode()).hex()}.so"


def _digest(contents: bytes) -> bytes:
    return hashlib.sha256(contents).digest()
