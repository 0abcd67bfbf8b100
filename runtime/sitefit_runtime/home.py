"""A site's folder. Each subfolder has one owner, so the appliance can give each its own user."""

import os
from functools import cached_property
from pathlib import Path

from sitefit_protocol.encoding import Record, Versioned, from_json
from sitefit_protocol.errors import SetupError
from sitefit_runtime.files import read_file
from sitefit_runtime.settings import Settings, parse_settings


class RetiredKeys(Record, frozen=True, kw_only=True):
    """An earlier identity, and the audit log's head when it was given up."""

    signing_key: str
    audit_key: str
    seq: int
    row_hash: str


class PublicKeys(Versioned, frozen=True, kw_only=True):
    """The file public-keys.json: the public halves of the site's keys, now and earlier."""

    signing_key: str
    audit_key: str
    retired: tuple[RetiredKeys, ...] = ()


class SiteHome:
    """The paths in one site's folder, and the two files there that every service reads."""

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
        """The content of site.toml. Raises SetupError if there is no site, or it is invalid."""
        if not os.path.lexists(self.settings_file) and os.access(self.root.parent, os.X_OK):
            raise SetupError(
                f"There is no site in {self.root}.",
                "Run `sitefit-site init`, or name the site's folder with --home.",
            )
        return parse_settings(read_file(self.settings_file))

    @property
    def ca_file(self) -> str:
        """The path of the further certificate authority that the settings name, or ""."""
        return self.settings.ca_file and str(self.root / self.settings.ca_file)

    @cached_property
    def public_keys(self) -> PublicKeys:
        """The site's public keys. Raises SetupError if their file cannot be read."""
        return from_json(read_file(self.public_keys_file), PublicKeys, "list of public keys")
