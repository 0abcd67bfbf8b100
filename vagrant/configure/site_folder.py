"""Makes the site's folder, or brings it in line with the settings. Needs sitefit installed."""

import os
import shutil
from pathlib import Path
from typing import Any

import tomli_w
from msgspec.structs import replace
from settings import PROVIDER_FILES, Settings, refuse

from sitefit_admin.audit_store import move_to_postgres
from sitefit_admin.cli.common import operator
from sitefit_admin.common import acting
from sitefit_admin.keys import renew_certificate
from sitefit_admin.setup import create_site
from sitefit_gateway.proxy.tls import server_context
from sitefit_network.certificates import is_made_here
from sitefit_runtime import certificates
from sitefit_runtime.files import read_file, write_file
from sitefit_runtime.home import SiteHome
from sitefit_runtime.profiles import BUILT_IN, load_profile
from sitefit_runtime.settings import Tls, settings_from_dict

HOME = Path("/var/lib/sitefit")

_PREAMBLE = "# Written by provisioning. Change the appliance's settings file, not this one.\n"
# Each folder's owner, group and mode. The worker's sockets take the group of their folders.
_LAYOUT = {
    "gateway": ("sitefit-gateway", "sitefit-gateway", 0o700),
    "console": ("sitefit-console", "sitefit-console", 0o700),
    "worker": ("sitefit-worker", "sitefit-worker", 0o700),
    "audit": ("sitefit-console", "sitefit-audit", 0o2770),
    "run": ("sitefit-worker", "sitefit-gateway", 0o2750),
    "admin": ("sitefit-worker", "sitefit-console", 0o2750),
}


def site_toml(settings: Settings, memory_mib: int, has_ipv6: bool) -> dict[str, Any]:
    wants_ipv6 = has_ipv6 and "[" in settings.url
    # A quarter is left for the system and the services themselves.
    share = memory_mib * 3 // 4
    memory = dict.fromkeys(("compute_memory_mib", "site_memory_mib", "extract_memory_mib"), share)
    limits = settings.site.get("limits", {})
    listen = f"{'[::]' if wants_ipv6 else '0.0.0.0'}:{settings.gateway_port}"  # noqa: S104
    return {
        "version": 1,
        "name": settings.name,
        **({"contact": settings.contact} if settings.contact else {}),
        **({"url": settings.url, "listen": listen} if settings.url else {}),
        **({"hubs": settings.hubs} if settings.hubs else {}),
        "console": f"0.0.0.0:{settings.console_port}",
        "console_url": settings.console_url or f"https://127.0.0.1:{settings.console_port}",
        "policy": settings.policy,
        **({"sign_in": _sign_in(settings)} if settings.sign_in else {}),
        **settings.site,
        "limits": memory | limits if isinstance(limits, dict) else limits,
        "outbound": {
            "urls": settings.redcap_urls,
            "databases": settings.data_databases,
            "folders": settings.data_folders,
        },
    }


def _sign_in(settings: Settings) -> dict[str, Any]:
    copies = {name: copy for name, copy in PROVIDER_FILES.items() if settings.provider.get(name)}
    return settings.sign_in | ({"provider": settings.provider | copies} if copies else {})


def configure(settings: Settings, local: Path) -> None:
    """The services are stopped. `local` holds IT's own profile, certificates and secrets."""
    memory_mib = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2**20
    content = site_toml(settings, memory_mib, Path("/proc/net/if_inet6").exists())
    settings_from_dict(content)
    HOME.mkdir(exist_ok=True)
    if settings.policy not in BUILT_IN:
        load_profile(settings.policy, local)
        write_file(HOME / settings.policy, read_file(local / settings.policy), 0o644)

    if not SiteHome(HOME).settings_file.exists():
        create_site(HOME, content, operator())
    try:
        _take_local_files(SiteHome(HOME), local)
        take_provider_files(SiteHome(HOME), settings, local)
        _write_settings(SiteHome(HOME), content, settings.database)
        drop_unused_provider_files(SiteHome(HOME), settings)
    finally:
        _hand_out_folders()


def _take_local_files(home: SiteHome, local: Path) -> None:
    if (local / "pgpass").exists():
        for folder in (home.gateway, home.console):  # their users' homes, where libpq looks
            write_file(folder / ".pgpass", read_file(local / "pgpass"))
    if (local / "tls.crt").exists():
        server_context(_with_certificate_in(home, local))
        write_file(home.root / home.settings.tls.key, read_file(local / "tls.key"))
        write_file(home.root / home.settings.tls.certificate, read_file(local / "tls.crt"), 0o644)


def take_provider_files(home: SiteHome, settings: Settings, local: Path) -> None:
    for name, copy in PROVIDER_FILES.items():
        if given := settings.provider.get(name):
            write_file(home.root / copy, read_file(local / given))


def drop_unused_provider_files(home: SiteHome, settings: Settings) -> None:
    """Only once site.toml no longer names them."""
    for name, copy in PROVIDER_FILES.items():
        if not settings.provider.get(name):
            (home.root / copy).unlink(missing_ok=True)


def _with_certificate_in(home: SiteHome, local: Path) -> SiteHome:
    theirs = SiteHome(local)
    theirs.settings = replace(home.settings, tls=Tls(certificate="tls.crt", key="tls.key"))
    return theirs


def _write_settings(home: SiteHome, content: dict[str, Any], database: str) -> None:
    os.environ["PGPASSFILE"] = str(home.console / ".pgpass")
    before = home.settings
    if before.database and not database:
        refuse("has no `database`, though the site's audit log is in PostgreSQL")
    if database and not before.database:
        move_to_postgres(home, database, operator())
    if database:
        content = {"database": database, **content}

    changed = SiteHome(HOME)
    changed.settings = settings_from_dict(content)
    if changed.settings != before:
        with acting(changed, operator()) as steward:
            names = before.__struct_fields__
            differing = [n for n in names if getattr(before, n) != getattr(changed.settings, n)]
            steward.note("site.settings", changed=differing)
    write_file(home.settings_file, (_PREAMBLE + tomli_w.dumps(content)).encode(), 0o644)
    if before.url != changed.settings.url and is_made_here(certificates.certificate(changed)):
        renew_certificate(changed, operator())


def _hand_out_folders() -> None:
    shutil.chown(HOME, "root", "root")
    HOME.chmod(0o755)
    for name, (user, group, mode) in _LAYOUT.items():
        folder = HOME / name
        folder.mkdir(exist_ok=True)
        for path in (folder, *folder.rglob("*")):
            if not path.is_symlink():
                shutil.chown(path, user, group)
        folder.chmod(mode)
    for path in (HOME / "audit").iterdir():
        if not path.is_symlink():
            path.chmod(0o640 if path.suffix == ".key" else 0o660)
