"""Makes a new site: its folders, settings, keys and audit log."""

import shutil
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import tomli_w

from sitefit_admin.worker_tasks import run_worker_task
from sitefit_gateway.audit.log import KEY_FILE, AuditLog
from sitefit_gateway.audit.rows import Entry
from sitefit_gateway.proxy.tls import server_context
from sitefit_gateway.storage.database import Database, in_use
from sitefit_network.access import host_and_port, usual_listen
from sitefit_network.outgoing import authorities
from sitefit_protocol.cards import RELAYED
from sitefit_protocol.encoding import to_json
from sitefit_protocol.errors import SetupError
from sitefit_protocol.keys import SigningKey
from sitefit_runtime import certificates
from sitefit_runtime.files import write_file
from sitefit_runtime.home import PublicKeys, SiteHome
from sitefit_runtime.profiles import load_profile
from sitefit_runtime.settings import Tls, settings_from_dict

_PREAMBLE = "# This site's settings. Restart the site after a change.\n"
_CONSOLE_PORT_OFFSET = 1000
_USUAL_CONSOLE_PORT = 9443


def worker_keys_by_subprocess(home: SiteHome) -> str:
    """The worker makes its own keys, so that this code never holds them."""
    return run_worker_task(home, "keys").strip()


def create_site(
    root: Path,
    choices: Mapping[str, Any],
    actor: str,
    worker_keys: Callable[[SiteHome], str] = worker_keys_by_subprocess,
) -> SiteHome:
    """`choices` are entries of site.toml, of which `name`, and `url` or `hubs`, are needed."""
    home = SiteHome(root)
    if home.settings_file.exists() or home.public_keys_file.exists() or home.worker.exists():
        raise SetupError(f"There is already a site in {home.root}.", "Choose another --home.")
    content = {"version": 1, **_defaults(choices.get("url", RELAYED)), **choices}
    home.settings = settings_from_dict(content)
    load_profile(home.settings.policy, home.root)
    if home.ca_file:
        authorities(home.ca_file)
    home.root.mkdir(mode=0o700, parents=True, exist_ok=True)
    before = set(home.root.iterdir())
    try:
        _populate(home, actor, worker_keys)
        write_file(home.settings_file, (_PREAMBLE + tomli_w.dumps(content)).encode(), 0o644)
    except BaseException:
        for made in set(home.root.iterdir()) - before:
            shutil.rmtree(made) if made.is_dir() else made.unlink()
        raise
    return home


def _defaults(url: str) -> dict[str, Any]:
    if url == RELAYED:
        return {"console": f"127.0.0.1:{_USUAL_CONSOLE_PORT}", "policy": "standard"}
    listen = usual_listen(url)
    port = host_and_port(listen)[1]
    console = port + _CONSOLE_PORT_OFFSET
    return {
        "listen": listen,
        "console": f"127.0.0.1:{console if console <= 65535 else port - _CONSOLE_PORT_OFFSET}",
        "policy": "standard",
    }


def _populate(home: SiteHome, actor: str, worker_keys: Callable[[SiteHome], str]) -> None:
    sockets = (home.run_socket.parent, home.admin_socket.parent)
    for folder in (home.gateway, home.audit, home.console, *sockets):
        folder.mkdir(mode=0o700, exist_ok=True)
    paths = home.settings.tls
    if not (home.root / paths.certificate).exists() and paths == Tls(pin=paths.pin):
        certificates.create(home)
    server_context(home)

    audit_key = SigningKey()
    write_file(home.audit / KEY_FILE, audit_key.to_bytes())
    public = PublicKeys(signing_key=worker_keys(home), audit_key=audit_key.public)
    write_file(home.public_keys_file, to_json(public), 0o644)
    with closing(Database(home, create=True)) as database:
        if not database.is_unused():
            raise in_use()
        log = AuditLog(home, database)
        log.start_chain()
        log.append([Entry(action="site.init", actor=actor, actor_name=actor, decision="done")])
