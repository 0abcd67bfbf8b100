"""A site's folder. Each subfolder has one owner, so the appliance can give each its own user."""

import os
import sqlite3
import stat
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property
from pathlib import Path
from typing import BinaryIO

from sitefit_policies.settings import Settings, parse_settings
from sitefit_protocol.encoding import Record, Versioned, from_json
from sitefit_protocol.errors import SetupError

_LONGEST_SOCKET_PATH = 100


class RetiredKeys(Record, frozen=True, kw_only=True):
    """An earlier identity, and the audit log's head when it was given up."""

    signing_key: str
    audit_key: str
    seq: int
    row_hash: str


class PublicKeys(Versioned, frozen=True, kw_only=True):
    signing_key: str
    audit_key: str
    retired: tuple[RetiredKeys, ...] = ()


class SiteHome:
    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        self.settings_file = self.root / "site.toml"
        self.public_keys_file = self.root / "public-keys.json"
        self.archives_file = self.root / "audit-archives.json"
        self.gateway = self.root / "gateway"  # the TLS key
        self.audit = self.root / "audit"  # shared by gateway and console
        self.console = self.root / "console"  # accounts
        self.worker = self.root / "worker"  # signing key, secrets, snapshots, ledger
        self.replaced = self.root / "replaced"  # sites that a restore has set aside
        self.worker_lock = self.worker / "lock"
        self.run_socket = self.root / "run" / "worker.sock"
        self.admin_socket = self.root / "admin" / "worker.sock"

    @cached_property
    def settings(self) -> Settings:
        if not os.path.lexists(self.settings_file) and os.access(self.root.parent, os.X_OK):
            raise SetupError(
                f"There is no site in {self.root}.",
                "Run `sitefit-site init`, or name the site's folder with --home.",
            )
        return parse_settings(read_file(self.settings_file))

    @cached_property
    def public_keys(self) -> PublicKeys:
        return from_json(read_file(self.public_keys_file), PublicKeys, "list of public keys")


def read_file(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise SetupError(
            f"Cannot read {path}: {error.strerror}.", "Check the path and its permissions."
        ) from None


def write_file(path: Path, content: bytes | Iterable[bytes], mode: int = 0o600) -> None:
    """Replace a file whole and durably, or leave it as it was. Root writes as the folder's user."""
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".draft-")
    try:
        with open(descriptor, "wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            if os.geteuid() == 0 and (folder_status := path.parent.stat()).st_uid != 0:
                os.fchown(descriptor, folder_status.st_uid, folder_status.st_gid)
            os.fchmod(descriptor, mode)
            os.fsync(descriptor)
        os.replace(draft, path)
    except BaseException:
        Path(draft).unlink(missing_ok=True)
        raise
    with _opened(path.parent) as folder:
        os.fsync(folder)


def open_plain(path: Path) -> BinaryIO:
    """For reading in a service's folder, where a link could lead root to another's secret."""
    if not stat.S_ISREG(path.lstat().st_mode):
        raise SetupError(f"{path} is not a plain file.", "Put the file itself in its place.")
    return open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb")


def copy_database(path: Path, copy: Path) -> None:
    """Copy an SQLite database as it is at one moment, while others write to it."""
    if path.is_symlink() or not path.is_file():
        raise SetupError(f"{path} is not a database file.", "Run `sitefit-site doctor`.")
    try:
        with closing(sqlite3.connect(path)) as source, closing(sqlite3.connect(copy)) as target:
            source.backup(target)
    except sqlite3.Error as error:
        raise SetupError(f"Cannot copy {path}: {error}.", "Run `sitefit-site doctor`.") from None


@contextmanager
def socket_address(path: Path) -> Iterator[str]:
    """A name for a Unix socket that fits the kernel's limit, however deep its folder lies."""
    if len(os.fsencode(path)) <= _LONGEST_SOCKET_PATH:
        yield str(path)
    else:
        with _opened(path.parent) as folder:
            yield f"/proc/self/fd/{folder}/{path.name}"


@contextmanager
def _opened(folder: Path) -> Iterator[int]:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
