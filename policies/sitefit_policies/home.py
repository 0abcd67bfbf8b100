"""A site's folder. Each subfolder has one owner, so the appliance can give each its own user."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path

from sitefit_policies.settings import Settings, parse_settings
from sitefit_protocol.encoding import Versioned, from_json
from sitefit_protocol.errors import SetupError

_LONGEST_SOCKET_PATH = 100


class PublicKeys(Versioned, frozen=True, kw_only=True):
    signing_key: str
    audit_key: str


class SiteHome:
    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        self.settings_file = self.root / "site.toml"
        self.public_keys_file = self.root / "public-keys.json"
        self.gateway = self.root / "gateway"  # the TLS key
        self.audit = self.root / "audit"  # shared by gateway and console
        self.console = self.root / "console"  # accounts
        self.worker = self.root / "worker"  # signing key, secrets, snapshots, ledger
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
    """Replace a file whole and durably, or leave it as it was."""
    descriptor, draft = tempfile.mkstemp(dir=path.parent, prefix=".draft-")
    try:
        with open(descriptor, "wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            os.fchmod(descriptor, mode)
            os.fsync(descriptor)
        os.replace(draft, path)
    except BaseException:
        Path(draft).unlink(missing_ok=True)
        raise
    with _opened(path.parent) as folder:
        os.fsync(folder)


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
