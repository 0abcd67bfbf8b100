"""Looks a site over. Each check says what it saw, or raises with the cause and the fix."""

import asyncio
import os
import re
import shutil
import ssl
import stat
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Literal
from urllib.parse import urlsplit

import sqlalchemy as sa
from cryptography import x509

from sitefit_admin.common import acting, is_listened_on, require_every_folder
from sitefit_admin.supervisor import worker_running
from sitefit_console.address import provider_client
from sitefit_console.consortia import Consortia
from sitefit_console.steward import Steward
from sitefit_gateway.audit.log import KEY_FILE
from sitefit_gateway.proxy.tls import server_context
from sitefit_gateway.storage.database import SQLITE_FILE
from sitefit_gateway.storage.schema import audit
from sitefit_network.access import host_and_port
from sitefit_network.certificates import is_made_here
from sitefit_network.hub_client import require_route
from sitefit_network.openid.errors import DOWN
from sitefit_protocol import limits
from sitefit_protocol.errors import SetupError, SitefitError, SiteUnavailable
from sitefit_runtime import certificates
from sitefit_runtime.calls import CheckHealth
from sitefit_runtime.certificates import site_card
from sitefit_runtime.files import is_marked_as_running
from sitefit_runtime.home import SiteHome
from sitefit_runtime.profiles import load_profile
from sitefit_runtime.worker_link import call_worker

_ANSWER_SECONDS = 10
_WARN_CERTIFICATE_DAYS = 30
_WARN_BACKUP_DAYS = 31
_WARN_FREE_BYTES = 1024 * limits.MIB
_LEAST_FREE_BYTES = 100 * limits.MIB
_SET_CLOCK = (
    "Set it, and keep it right: `timedatectl set-ntp true`. If it reaches no public time server, "
    "name your own as NTP= in /etc/systemd/timesyncd.conf."
)
_START = "Start the site. On the appliance, see `journalctl -u 'sitefit-*'`."


@dataclass(frozen=True)
class Finding:
    check: str
    verdict: Literal["ok", "warning", "FAILED"]
    text: str


class _Advice(SetupError):
    """Not a fault yet."""


def examine(home: SiteHome, actor: str) -> Iterator[Finding]:
    require_every_folder(home)
    with ExitStack() as stack:
        site = _Examined(home, actor, stack)
        checks: dict[str, Callable[[], str]] = {
            "settings": site.settings,
            "permissions": site.permissions,
            "disk": site.disk,
            "certificate": site.certificate,
            "gateway": site.gateway,
            "console": site.console,
            **({"hubs": site.hubs} if home.settings.hubs else {}),
            **({"provider": site.provider} if home.settings.sign_in.provider else {}),
            "sandbox": site.sandbox,
            "clock": site.clock,
            "chain": site.chain,
            "backup": site.backup,
        }
        for name, check in checks.items():
            try:
                yield Finding(name, "ok", check())
            except SitefitError as error:
                yield Finding(
                    name, "warning" if isinstance(error, _Advice) else "FAILED", str(error)
                )
            except OSError as error:
                yield Finding(name, "FAILED", f"{error.strerror}: {error.filename}. Put it back.")


class _Examined:
    def __init__(self, home: SiteHome, actor: str, stack: ExitStack) -> None:
        self._home = home
        self._settings = home.settings
        self._actor = actor
        self._stack = stack
        try:
            call_worker(home.admin_socket, CheckHealth(), _ANSWER_SECONDS)
            self._is_serving = True
        except SiteUnavailable:
            self._is_serving = False

    @cached_property
    def _steward(self) -> Steward:
        return self._stack.enter_context(acting(self._home, self._actor))

    def settings(self) -> str:
        settings = self._settings
        load_profile(settings.policy, self._home.root)
        if re.search(r"://[^/@]*:[^/@]*@|password=", settings.database):
            raise _Advice("site.toml holds the database's password.", "Move it to a passfile.")
        place = "through a hub" if settings.is_relayed else f"at {settings.url}"
        return f"{settings.name} {place}, with the profile {settings.policy}."

    def permissions(self) -> str:
        home = self._home
        for path in (home.root, home.settings_file, home.public_keys_file):
            _forbid(path, 0o022, "Others can change", "go-w")
        for folder in (home.gateway, home.console, home.worker):
            _forbid(folder, 0o077, "Others can reach", "go=")
            owner = folder.stat().st_uid
            for path in folder.rglob("*"):
                if os.path.exists(path) and path.lstat().st_uid != owner:
                    raise SetupError(
                        f"{path} is not its folder's owner's.",
                        f"Run `chown -R --reference={folder} {folder}`.",
                    )
        for path in (home.audit, home.run_socket.parent, home.admin_socket.parent):
            _forbid(path, 0o007, "Anyone can reach", "o=")
        if not (key := home.root / self._settings.tls.key).is_relative_to(home.gateway):
            _forbid(key, 0o007, "Anyone can read", "o=")
        if home.gateway.stat().st_uid == home.worker.stat().st_uid:
            return "Only the site's user can reach its folders."

        gateway = home.gateway.stat()
        if (admin := home.admin_socket.parent.stat()).st_gid == gateway.st_gid or (
            admin.st_uid == gateway.st_uid
        ):
            raise SetupError("The gateway can reach the admin socket.", "Provision again.")
        for name, needed in ((KEY_FILE, 0o040), (SQLITE_FILE, 0o060)):
            if (path := home.audit / name).exists():
                status = path.stat()
                if status.st_gid != home.audit.stat().st_gid or ~status.st_mode & needed:
                    raise SetupError(f"A service cannot open {path}.", "Provision again.")
        return "Gateway and worker are separate users, and each folder is closed to the rest."

    def disk(self) -> str:
        free = shutil.disk_usage(self._home.root).free
        seen = f"{free // limits.MIB:,} MiB are free."
        if free < _WARN_FREE_BYTES:
            kind = SetupError if free < _LEAST_FREE_BYTES else _Advice
            raise kind(seen, "Add space, or see `audit archive`. A full disk stops every release.")
        return seen

    def certificate(self) -> str:
        server_context(self._home)
        certificate = certificates.certificate(self._home)
        renew = "Get a new one from its issuer, and restart the site."
        if is_made_here(certificate):
            renew = "Run `sitefit-site renew-certificate`."
            if not self._settings.tls.pin:
                raise _Advice(
                    "No authority vouches for the certificate, and the card has no pin.",
                    "Unless a proxy with its own certificate is in front, set tls.pin = true.",
                )
        now, end = datetime.now(UTC), certificate.not_valid_after_utc
        if now < certificate.not_valid_before_utc:
            raise SetupError("It is not valid yet.", "Check the clock.")
        if now > end:
            raise SetupError(f"It expired on {end:%Y-%m-%d}.", renew)
        if (end - now).days < _WARN_CERTIFICATE_DAYS:
            raise _Advice(f"It expires on {end:%Y-%m-%d}.", renew)
        return f"It is valid until {end:%Y-%m-%d}."

    def gateway(self) -> str:
        if self._settings.is_relayed:
            self._require(is_marked_as_running(self._home.gateway), "It is not running.")
            return "It opens no port, and dials its hubs."
        address = self._settings.listen
        self._require_listener(address)
        host, port = host_and_port(address)
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)  # noqa: S104
        try:
            pem = ssl.get_server_certificate((host, port), timeout=_ANSWER_SECONDS)
        except OSError:
            raise SetupError(f"What listens on {address} does not speak TLS.", _START) from None
        if x509.load_pem_x509_certificate(pem.encode()) != certificates.certificate(self._home):
            raise SetupError("It serves another certificate than the one on disk.", "Restart it.")
        return f"It answers on {address}."

    def console(self) -> str:
        self._require_listener(self._settings.console)
        return f"It listens on {self._settings.console}."

    def hubs(self) -> str:
        consortia, card = Consortia(self._steward), site_card(self._home)
        joined = consortia.joined()
        for name, membership in joined.items():
            try:
                sites = consortia.look(membership).sites
            except SitefitError as error:  # a hub that is away must not fail provisioning
                raise _Advice(f"{name}: {error.cause}", error.next_step) from None
            if card.is_relayed and not any(s.is_online and s.card.id == card.id for s in sites):
                raise _Advice(
                    f"{name}: its hub answers, but has no link from the gateway.",
                    "Start the site, and check that any proxy allows WebSocket.",
                )
        for url in set(self._settings.hubs) - {each.hub.url for each in joined.values()}:
            try:
                asyncio.run(require_route(url, self._home.ca_file))
            except SitefitError as error:
                raise _Advice(error.cause, error.next_step) from None
        if not joined:
            return "They can be reached. A steward joins by a link."
        return f"It is in touch with {', '.join(joined)}."

    def provider(self) -> str:
        client = provider_client(self._home)
        assert client is not None
        if name := client.settings.client_secret_file:
            secret = self._home.root / name
            if secret.exists() and not secret.resolve().is_relative_to(self._home.console):
                _forbid(secret, 0o007, "Anyone can read", "o=")
        is_entra = "microsoftonline." in client.settings.issuer
        if is_entra and urlsplit(client.redirect_uri).hostname == "127.0.0.1":
            raise _Advice(
                f"Entra ID's portal does not take the way back to {client.redirect_uri}.",
                "Set `console_url` to the same address with localhost, and register that one.",
            )
        try:
            client.check()
        except SitefitError as error:
            if error.code == DOWN:  # a provider that is away must not fail provisioning
                raise _Advice(error.cause, error.next_step) from None
            raise
        return (
            f"{client.settings.issuer} answers. It must allow the way back to {client.redirect_uri}"
        )

    def sandbox(self) -> str:
        self._stack.enter_context(worker_running(self._home))
        health = call_worker(self._home.admin_socket, CheckHealth(), _ANSWER_SECONDS)
        if not health.sandboxed:
            raise SetupError("The worker has no sandbox.", "Run the site on Linux with libseccomp.")
        if health.signing_key != self._home.public_keys.signing_key:
            raise SetupError(
                "The worker's key is not the one in the site's card.",
                "Run `sitefit-site rotate-key identity`, or restore a backup.",
            )
        if not health.limits_readers_files:
            raise _Advice(
                "This kernel has no Landlock, so the process that reads a source could also open "
                "the worker's keys and snapshots.",
                "Use Linux 5.13 or later, with `landlock` among its security modules.",
            )
        return "The worker answers, and proved its sandbox when it started."

    def clock(self) -> str:
        leeway = limits.CLOCK_LEEWAY_SECONDS
        for row in self._steward.log.tail(1):
            if isinstance(row.at, int) and row.at / 1e6 > time.time() + leeway:
                raise SetupError("It is behind the time of the last audit row.", _SET_CLOCK)
        if not _is_synchronised():
            cause = f"No time server is known to keep it, and masters need it within {leeway} s."
            raise _Advice(cause, _SET_CLOCK)
        return "A time server keeps it."

    def chain(self) -> str:
        if self._steward.log.key.public != self._home.public_keys.audit_key:
            raise SetupError(
                "The audit key is not the one in the site's card.",
                "Run `sitefit-site rotate-key identity`, or restore a backup.",
            )
        checked = self._steward.verify_audit()
        if checked.problems:
            raise SetupError(
                checked.problems[0], "Keep the files as evidence, and see `audit verify`."
            )
        return f"It is intact through row {checked.rows:,}."

    def backup(self) -> str:
        made = sa.and_(audit.c.action == "site.backup", audit.c.decision == "done")
        with self._steward.log.database.reading() as connection:
            latest = connection.scalar(sa.select(sa.func.max(audit.c.at)).where(made))
        if not isinstance(latest, int) or time.time() - latest / 1e6 > _WARN_BACKUP_DAYS * 86_400:
            cause = f"None was made in the last {_WARN_BACKUP_DAYS} days, or since a restore."
            raise _Advice(cause, "Run `sitefit-site backup FILE`.")
        return f"The last was made on {datetime.fromtimestamp(latest / 1e6, UTC):%Y-%m-%d}."

    def _require_listener(self, address: str) -> None:
        self._require(is_listened_on(address), f"Nothing listens on {address}.")

    def _require(self, is_running: bool, cause: str) -> None:
        if not is_running:
            raise (SetupError if self._is_serving else _Advice)(cause, _START)


def _forbid(path: Path, bits: int, cause: str, change: str) -> None:
    if stat.S_IMODE(path.stat().st_mode) & bits:
        raise SetupError(f"{cause} {path}.", f"Run `chmod {change} {path}`.")


def _is_synchronised() -> bool:
    if (program := shutil.which("timedatectl")) is None:
        return False
    command = [program, "show", "--property=NTPSynchronized", "--value"]
    try:
        asked = subprocess.run(command, capture_output=True, timeout=_ANSWER_SECONDS)
    except subprocess.TimeoutExpired:
        return False
    return asked.stdout.strip() == b"yes"
