"""The cache's place, writes that a crash cannot leave half done, and locks where there are any."""

import errno
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Self

import platformdirs
from filelock import BaseFileLock, FileLock

from accum.errors import InputError

PARTIAL = ".partial"
UNSUPPORTED = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.EINVAL)


def cache_dir() -> Path:
    chosen = os.environ.get("ACCUM_CACHE")
    return Path(chosen).expanduser().absolute() if chosen else platformdirs.user_cache_path("accum")


def cache_folder(name: str) -> Path:
    """A folder in the cache, in which files can be made."""
    folder = cache_dir() / name
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder, suffix=PARTIAL).close()
    except OSError as error:
        raise InputError(
            f"cannot write to the cache {cache_dir()}: {error.strerror}; set ACCUM_CACHE to "
            "another folder"
        ) from None
    return folder


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that takes the place of ``path`` once it is safely on disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL}")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_atomically(path: Path, content: str | bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(
            content.encode(errors="replace") if isinstance(content, str) else content
        )


def why_no_locks(folder: Path) -> str | None:
    """Tries both kinds: accum's own, and the byte ranges that SQLite locks."""
    if sys.platform == "win32":
        return None
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix="lock-", suffix=PARTIAL) as file:
        try:
            for lock in (fcntl.flock, fcntl.lockf):
                lock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                lock(file, fcntl.LOCK_UN)
        except OSError as error:
            if error.errno not in UNSUPPORTED:
                raise
            return os.strerror(error.errno)
    return None


class NoLock:
    """Stands in for a lock on a file system that has none, and keeps no other process out."""

    is_locked = False

    def acquire(self, timeout: float | None = None) -> Self:
        self.is_locked = True
        return self

    def release(self, force: bool = False) -> None:
        self.is_locked = False

    def __enter__(self) -> Self:
        return self.acquire()

    def __exit__(self, *_: object) -> None:
        self.release()


def lock_at(path: Path) -> BaseFileLock | NoLock:
    """Use it for files that are replaced whole, where a missing lock only costs repeated work."""
    try:
        return NoLock() if why_no_locks(path.parent) else FileLock(path)
    except OSError:  # a folder that cannot be written, which taking the lock reports by name
        return FileLock(path)
