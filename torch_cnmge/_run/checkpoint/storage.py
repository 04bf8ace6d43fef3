"""A file of plain tensors that is replaced whole or not at all, and checked when it is read."""

import errno
import os
import shutil
import sys
import time
import weakref
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import torch

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

_BLOCK = 1 << 16
# The bit that marks a zip entry as a directory. Torch would leave such a tensor unfilled.
_IS_DIRECTORY = 0x10
_WAITS = (0.01, 0.05, 0.2, 0.5, 1.0, 3.0)  # Seconds between attempts to replace a busy file.
_locks: weakref.WeakSet[IO[bytes]] = weakref.WeakSet()


def _close_inherited_locks() -> None:
    """A forked worker shares its parent's locks, and would hold them after the parent is killed."""
    for lock in list(_locks):
        lock.close()


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_inherited_locks)


def read_path(checkpoint: Any) -> Path | None:
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, (str, os.PathLike)):
        raise TypeError(f"`checkpoint` must be a path or None, not {type(checkpoint).__name__}.")
    # `fun` may change the working directory, and saving must not replace a link by a file.
    return Path(os.path.realpath(os.path.expanduser(checkpoint)))


@contextmanager
def claimed(path: Path, size: int) -> Iterator[None]:
    """Keep other runs off `path`. Raises `OSError` at once if `size` bytes cannot be saved."""
    name = path.with_name(path.name + ".lock")
    with _explained(path):
        if path.is_dir():
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
        if path.exists() and not (path.is_file() and os.access(path, os.W_OK)):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        lock = _locked(name)
    try:
        with _explained(path), _partial_file(path) as file:
            for _ in range(0, size, _BLOCK):
                file.write(bytes(_BLOCK))
            file.flush()
        yield
    finally:
        if sys.platform == "win32":  # Windows cannot delete an open file.
            lock.close()
        with suppress(OSError):
            name.unlink()
        lock.close()


def write(path: Path, content: dict[str, Any]) -> None:
    with _explained(path), _partial_file(path) as file:
        try:
            torch.save(content, file)
        except RuntimeError as error:  # Torch's writer hides the cause as it closes the archive.
            raise error.__context__ if isinstance(error.__context__, OSError) else error from None
        file.flush()
        os.fsync(file.fileno())  # Or a power cut could leave the new name with no content.
        file.close()
        _replace(file.name, path)


def _replace(source: str, target: Path) -> None:
    """Windows refuses this while a reader or a virus scanner has either file open."""
    for wait in _WAITS:
        with suppress(PermissionError):
            os.replace(source, target)
            return
        time.sleep(wait)
    os.replace(source, target)


def read(path: Path) -> Any:
    """What `path` holds, or `None` if it is not a whole file of plain tensors."""
    with path.open("rb") as file:
        try:
            # torch.load ignores the archive's checksums, so zipfile checks them. They are 0 if
            # the user has told torch not to write them.
            with zipfile.ZipFile(file) as archive:
                for entry in archive.infolist():
                    if entry.external_attr & _IS_DIRECTORY:
                        return None
                    if entry.CRC:
                        archive.read(entry)
                if any(name.endswith("/constants.pkl") for name in archive.namelist()):
                    return None  # TorchScript, which torch.load would warn about.
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True)
        except MemoryError:
            raise
        except Exception:  # Damage shows as almost any error of zipfile, pickle or torch.
            return None


@contextmanager
def _partial_file(path: Path) -> Iterator[IO[bytes]]:
    """An empty file beside `path`, with its permissions. It overwrites what a killed run left."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            with suppress(OSError):
                shutil.copymode(path, partial)
            yield file
    finally:
        with suppress(OSError):
            partial.unlink()


def _locked(name: Path) -> IO[bytes]:
    """Open and lock a file. The lock ends when the file is closed or the process is killed."""
    while True:
        lock = name.open("ab", buffering=0)
        _locks.add(lock)
        try:
            if sys.platform == "win32":
                msvcrt.locking(lock.fileno(), msvcrt.LK_NBLCK, 1)
            else:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            lock.close()
            raise OSError(errno.EBUSY, "another run is using it") from None
        except OSError:  # Some shared file systems have no locks.
            return lock
        with suppress(FileNotFoundError):  # The last holder may have deleted the lock file.
            if os.path.samestat(os.fstat(lock.fileno()), name.stat()):
                return lock
        lock.close()


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Reword any `OSError` so that it names `checkpoint` and the cure."""
    try:
        yield
    except OSError as error:
        raise OSError(
            error.errno,
            f"`checkpoint` cannot be written to {path}: {error.strerror}. Give each run its own "
            "file, in a directory that exists, is writable and has room.",
        ) from None
