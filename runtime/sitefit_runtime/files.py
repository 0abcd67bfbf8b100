"""Reading and writing a site's files: durably, and without following another user's links."""

import os
import sqlite3
import stat
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from sitefit_protocol.errors import SetupError

_LONGEST_SOCKET_PATH = 100
# Windows has neither. Only a dry run's sites come here on it, and they keep nothing.
_HAS_OWNERS = all(hasattr(os, name) for name in ("geteuid", "fchown", "fchmod"))
_OPENS_FOLDERS = hasattr(os, "O_DIRECTORY")


def read_file(path: Path) -> bytes:
    """Returns a file's bytes. Raises SetupError, naming the path, if it cannot be read."""
    try:
        return path.read_bytes()
    except OSError as error:
        raise SetupError(
            f"Cannot read {path}: {error.strerror}.", "Check the path and its permissions."
        ) from None


def write_file(path: Path, content: bytes | Iterable[bytes], mode: int = 0o600) -> None:
    """Replaces a file with `content`, and returns once that is on the disk.

    If writing fails, the earlier file stays as it was, and OSError is raised. When root writes in a
    service's folder, the file is given to that service's user.
    """
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".draft-")
    try:
        with open(descriptor, "wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            if _HAS_OWNERS:
                if os.geteuid() == 0 and (folder_status := path.parent.stat()).st_uid != 0:
                    os.fchown(descriptor, folder_status.st_uid, folder_status.st_gid)
                os.fchmod(descriptor, mode)
            os.fsync(descriptor)
        os.replace(draft, path)
    except BaseException:
        Path(draft).unlink(missing_ok=True)
        raise
    if _OPENS_FOLDERS:
        with _opened(path.parent) as folder:
            os.fsync(folder)


def open_plain(path: Path) -> BinaryIO:
    """Opens a file for reading, and raises SetupError if it is a link or no ordinary file.

    Root uses this in a service's folder, where a link could lead it to another service's secret.
    """
    if not stat.S_ISREG(path.lstat().st_mode):
        raise SetupError(f"{path} is not a plain file.", "Put the file itself in its place.")
    return open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb")


def copy_database(path: Path, copy: Path) -> None:
    """Copies an SQLite database as it is at one moment, while others write to it.

    Raises SetupError if `path` is no database, or the copy cannot be written.
    """
    if path.is_symlink() or not path.is_file():
        raise SetupError(f"{path} is not a database file.", "Run `sitefit-site doctor`.")
    try:
        with closing(sqlite3.connect(path)) as source, closing(sqlite3.connect(copy)) as target:
            source.backup(target)
    except sqlite3.Error as error:
        raise SetupError(f"Cannot copy {path}: {error}.", "Run `sitefit-site doctor`.") from None


@contextmanager
def socket_address(path: Path) -> Iterator[str]:
    """Yields a name for the Unix socket at `path` that fits the kernel's limit on length."""
    if len(os.fsencode(path)) <= _LONGEST_SOCKET_PATH:
        yield str(path)
    else:
        with _opened(path.parent) as folder:
            yield f"/proc/self/fd/{folder}/{path.name}"


@contextmanager
def marked_as_running(folder: Path) -> Iterator[None]:
    """Holds a shared lock on a service's folder for as long as the block lasts.

    A gateway that opens no port has no other way to show that it is running.
    """
    with ExitStack() as stack:
        with suppress(ImportError):  # without it, no command runs here that could ask
            import fcntl

            fcntl.flock(stack.enter_context(_opened(folder)), fcntl.LOCK_SH)
        yield


def is_marked_as_running(folder: Path) -> bool:
    """Returns whether some process holds the lock of `marked_as_running` on `folder`."""
    import fcntl

    try:
        with _opened(folder) as descriptor:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, FileNotFoundError) as error:
        return isinstance(error, BlockingIOError)
    return False


@contextmanager
def taking_turns(folder: Path, seconds: float) -> Iterator[None]:
    """Lets one process at a time into the block, by a lock on `folder`.

    If the lock cannot be had within `seconds`, the block runs without it.
    """
    deadline = time.monotonic() + seconds
    with ExitStack() as stack:
        with suppress(ImportError, OSError):
            import fcntl

            descriptor = stack.enter_context(_opened(folder))
            while time.monotonic() < deadline:
                with suppress(BlockingIOError):
                    fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    # Closing alone would leave the lock with any child that was forked meanwhile.
                    stack.callback(fcntl.flock, descriptor, fcntl.LOCK_UN)
                    break
                time.sleep(0.005)
        yield


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
