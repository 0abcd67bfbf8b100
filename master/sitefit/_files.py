"""The investigator's files: read with clear errors, and replaced whole or not at all."""

import os
import secrets
from pathlib import Path

from sitefit_protocol.errors import SetupError

StrPath = str | os.PathLike[str]


def read(path: StrPath, most_bytes: int = -1) -> bytes:
    """Reads one byte past `most_bytes`, so that the parser can tell that the file is too long."""
    try:
        with open(path, "rb") as file:
            return file.read(most_bytes + 1 if most_bytes >= 0 else -1)
    except OSError as error:
        raise SetupError(f"Cannot read {path}: {error.strerror}.", "Check the path.") from None


def write(path: StrPath, content: bytes, mode: int = 0o666) -> None:
    target = Path(path).resolve()
    draft = target.with_name(f".draft-{secrets.token_hex(8)}")
    try:
        if target.is_char_device() or target.is_fifo():
            target.write_bytes(content)
            return
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    except OSError as error:
        if os.path.exists(draft):
            draft.unlink()
        raise SetupError(
            f"Cannot write {path}: {error.strerror}.", "Choose another place."
        ) from None


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise SetupError(f"Cannot make {folder}: {error.strerror}.", "Make it writable.") from None
