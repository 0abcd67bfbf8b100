"""The investigator's files: read with clear errors, and replaced whole or not at all."""

import errno
import os
import secrets
import sys
import time
from contextlib import suppress
from pathlib import Path

from sitefit_protocol.errors import SetupError

StrPath = str | os.PathLike[str]

_PAUSES = (0.05, 0.1, 0.2, 0.4, 0.8)


def read(path: StrPath, most_bytes: int = -1) -> bytes:
    """Reads one byte past `most_bytes`, so that the parser can tell that the file is too long."""
    try:
        with open(path, "rb") as file:
            return file.read(most_bytes + 1 if most_bytes >= 0 else -1)
    except OSError as error:
        raise SetupError(f"Cannot read {path}: {error.strerror}.", "Check the path.") from None


def write(path: StrPath, content: bytes, mode: int = 0o666) -> None:
    target = Path(path).resolve()
    draft = target.parent / f".draft-{secrets.token_hex(8)}"  # a device such as NUL has no name
    try:
        if target.is_char_device() or target.is_fifo():
            target.write_bytes(content)
            return
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        _replace(draft, target)
    except OSError as error:
        with suppress(OSError):
            draft.unlink()
        next_step = "Choose another place."
        if _may_be_in_use(error):
            next_step = "Close it in any program that has it open, or choose another place."
        raise SetupError(f"Cannot write {path}: {error.strerror}.", next_step) from None


def append_lines(path: Path, lines: bytes) -> None:
    """Add all the lines, or else none of them and raise OSError.

    If the file ends in a line that a crash has cut short, they start on a new line.
    """
    with path.open("a+b", buffering=0) as file:
        if size := file.seek(0, os.SEEK_END):
            file.seek(size - 1)
            lines = lines if file.read(1) == b"\n" else b"\n" + lines
        written = 0
        try:
            while written < len(lines):  # a disk that is nearly full takes only a part
                written += file.write(lines[written:])
        except OSError:
            with suppress(OSError):
                if file.seek(0, os.SEEK_END) == size + written:  # no other process has added any
                    file.truncate(size)
            raise


def is_disk_full(error: OSError) -> bool:
    return errno.errorcode.get(error.errno or 0) in ("ENOSPC", "EDQUOT", "EFBIG")


def _replace(draft: Path, target: Path) -> None:
    for pause in _PAUSES:
        try:
            draft.replace(target)
            return
        except OSError as error:
            if not _may_be_in_use(error):
                raise
            time.sleep(pause)
    draft.replace(target)


def _may_be_in_use(error: OSError) -> bool:
    """Windows replaces no file that is open, as in Word, or for a moment in a virus scanner."""
    return sys.platform == "win32" and isinstance(error, PermissionError)


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SetupError(f"Cannot make {folder}: {error.strerror}.", "Make it writable.") from None
