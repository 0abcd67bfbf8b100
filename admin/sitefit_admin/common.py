"""What the operations share."""

import errno
import fcntl
import os
import re
import socket
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager

import tomli_w
from msgspec.structs import replace

from sitefit_console.steward import Steward
from sitefit_gateway.audit.log import AuditLog
from sitefit_gateway.audit.rows import Entry
from sitefit_gateway.storage.database import Database
from sitefit_network.access import host_and_port
from sitefit_protocol.encoding import decode_text
from sitefit_protocol.errors import SetupError
from sitefit_runtime.files import is_marked_as_running, open_plain, read_file, write_file
from sitefit_runtime.home import SiteHome


@contextmanager
def acting(home: SiteHome, actor: str) -> Iterator[Steward]:
    with closing(Database(home)) as database:
        yield Steward(home, AuditLog(home, database), actor)


def require_every_folder(home: SiteHome) -> None:
    """On the appliance no one service can reach them all."""
    folders = (home.root, home.gateway, home.audit, home.console, home.worker)
    if not all(os.access(each, os.R_OK | os.W_OK) for each in folders if each.exists()):
        raise SetupError(f"This needs all of {home.root}.", "Run it as its owner, or with sudo.")


@contextmanager
def stopped(home: SiteHome) -> Iterator[None]:
    """Refuse a site that is running, and keep its worker from starting for the block."""
    require_every_folder(home)
    running = SetupError("The site is running.", "Stop it, do this, and start it again.")
    with ExitStack() as stack:
        if home.worker_lock.exists():
            lock = stack.enter_context(open_plain(home.worker_lock))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise running from None
        if is_marked_as_running(home.gateway):
            raise running
        if home.settings_file.exists() and any(
            map(is_listened_on, filter(None, (home.settings.listen, home.settings.console)))
        ):
            raise running
        yield


def is_listened_on(address: str) -> bool:
    host, port = host_and_port(address)
    try:
        with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as probe:
            probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            probe.bind((host, port))
    except OSError as error:
        return error.errno == errno.EADDRINUSE
    return False


def with_database(home: SiteHome, url: str) -> SiteHome:
    """The same site, as it would be with another database. Empty means SQLite."""
    changed = SiteHome(home.root)
    changed.settings = replace(home.settings, database=url)
    return changed


def save_database_setting(home: SiteHome, url: str) -> None:
    """Keeps IT's comments where it can."""
    text = decode_text(read_file(home.settings_file))
    wanted = {key: value for key, value in tomllib.loads(text).items() if key != "database"}
    setting = {"database": url} if url else {}
    edited = tomli_w.dumps(setting) + re.sub(r"(?m)^database\s*=\s*\"[^\"\n]+\".*\n?", "", text)
    try:
        is_same = tomllib.loads(edited) == wanted | setting
    except ValueError:
        is_same = False
    edited = edited if is_same else tomli_w.dumps(wanted | setting)
    write_file(home.settings_file, edited.encode(), 0o644)


def suspensions(studies: Sequence[str], reason: str) -> list[Entry]:
    by_us = Entry(action="study.suspend", actor="sitefit", actor_name="sitefit", decision="done")
    return [replace(by_us, study=study, reason=reason) for study in studies]
