"""Reads and checks settings.toml. It needs only Python itself, so it can run before all else."""

import re
import tomllib
from dataclasses import MISSING, dataclass, field, fields
from ipaddress import IPv4Address, IPv4Interface, ip_network
from pathlib import Path
from typing import Any, NoReturn, get_args, get_origin
from urllib.parse import urlsplit

_SSH_PORT = 22
_SET_ELSEWHERE = (
    "version",
    "name",
    "url",
    "listen",
    "console",
    "policy",
    "database",
    "outbound",
    "hubs",
    "contact",
    "sign_in",
)
_LEAST_MEMORY_MIB = 1024

# The provider's settings that name a file in local/, and where the site keeps its copy of each.
PROVIDER_FILES = {
    "client_secret_file": "console/provider-secret",
    "ca_file": "console/provider-ca.crt",
}

Endpoint = tuple[str, int]


@dataclass(frozen=True, kw_only=True)
class Settings:
    name: str
    contact: str = ""
    url: str = ""  # none for a site that opens no port
    gateway_port: int = 8443
    console_port: int
    master_networks: list[str] = field(default_factory=list)
    admin_networks: list[str]
    hubs: list[str] = field(default_factory=list)
    proxy: str = ""
    no_proxy: list[str] = field(default_factory=list)
    console_url: str = ""
    provider_urls: list[str] = field(default_factory=list)
    redcap_urls: list[str] = field(default_factory=list)
    data_databases: list[str] = field(default_factory=list)
    data_folders: list[str] = field(default_factory=lambda: ["/srv/sitefit-data"])
    policy: str = "standard"
    database: str = ""
    update_ports: list[int] = field(default_factory=lambda: [80, 443])
    box: str = ""  # one that Vagrant has already
    box_url: str = ""
    box_sha256: str = ""
    memory_mib: int = 4096
    cpus: int = 2
    bridge: str = ""
    address: str = ""
    netmask: str = ""
    router: str = ""
    sign_in: dict[str, Any] = field(default_factory=dict)
    site: dict[str, Any] = field(default_factory=dict)

    @property
    def data_hosts(self) -> list[Endpoint]:
        return [
            *(_endpoint(url, 443, "redcap_urls") for url in self.redcap_urls),
            *(_endpoint(f"//{each}", 0, "data_databases") for each in self.data_databases),
        ]

    @property
    def proxy_hosts(self) -> list[Endpoint]:
        return [_endpoint(self.proxy, 0, "proxy")] if self.proxy else []

    @property
    def hub_hosts(self) -> list[Endpoint]:
        """What is dialled to reach each hub."""
        return self._dialled([_endpoint(url, 443, "hubs") for url in self.hubs])

    @property
    def provider(self) -> dict[str, Any]:
        return self.sign_in.get("provider", {})

    @property
    def provider_hosts(self) -> list[Endpoint]:
        """What is dialled to reach the sign-in provider."""
        if not self.provider:
            return []
        issuer = _endpoint(self.provider["issuer"], 443, "sign_in.provider.issuer")
        others = [_endpoint(url, 443, "provider_urls") for url in self.provider_urls]
        return self._dialled([issuer, *others])

    @property
    def audit_hosts(self) -> list[Endpoint]:
        return [_endpoint(self.database, 5432, "database")] if self.database else []

    def _dialled(self, wanted: list[Endpoint]) -> list[Endpoint]:
        exempt = tuple(f".{name.lower()}" for name in self.no_proxy)
        direct = [each for each in wanted if not self.proxy or f".{each[0]}".endswith(exempt)]
        return direct + (self.proxy_hosts if direct != wanted else [])


def load(path: Path) -> Settings:
    try:
        content = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        refuse(f"cannot be read: {error}")
    known = {each.name: each for each in fields(Settings)}
    for name in content.keys() - known:
        refuse(f"has the unknown setting {name!r}")
    for name, each in known.items():
        if name in content and not _has_type(content[name], each.type):
            refuse(f"has the wrong kind of value for {name}")
        if name not in content and each.default is each.default_factory is MISSING:
            refuse(f"needs a value for {name}")
    for name in ("gateway_port", "master_networks"):
        if content.get("url") and name not in content:
            refuse(f"needs a value for {name}")
    settings = Settings(**content)
    _check(settings)
    return settings


def refuse(cause: str) -> NoReturn:
    raise SystemExit(f"Error: the settings file {cause}. Correct it, and provision again.")


def _check(settings: Settings) -> None:
    ports = [settings.gateway_port, settings.console_port]
    if not all(0 < port <= 65535 for port in [*ports, *settings.update_ports]):
        refuse("has a port outside 1 to 65535")
    if len({*ports, _SSH_PORT}) < 3:
        refuse("gives the gateway, the console and SSH the same port")
    for network in (*settings.master_networks, *settings.admin_networks):
        try:
            ip_network(network.replace("%", "?"))  # a zone could hold any text
        except ValueError:
            refuse(f"has {network!r}, which is not a network like 192.0.2.0/24")
    if not settings.admin_networks:
        refuse("has no admin_networks, which would lock everyone out")
    if not (settings.url or settings.hubs):
        refuse("needs a url, or hubs for a site that opens no port")
    if not re.fullmatch(r"(http://[\w.:\[\]-]+:\d+/?)?", settings.proxy, re.ASCII):
        refuse("needs proxy to be http://HOST:PORT. A password belongs in local/proxy-login")
    if not all(re.fullmatch(r"\w[\w.-]*", name, re.ASCII) for name in settings.no_proxy):
        refuse("has one of no_proxy that is not a host's name")
    if settings.hub_hosts and not all(url.startswith("https://") for url in settings.hubs):
        refuse("has one of hubs that does not start with https://")
    if not settings.data_folders or not all(map(_is_data_folder, settings.data_folders)):
        refuse("needs data_folders to be absolute paths outside /home, /root and /tmp")
    if settings.audit_hosts and urlsplit(settings.database).password:
        refuse("has a password in `database`, which belongs in local/pgpass")
    if not all(url.startswith("https://") for url in settings.redcap_urls):
        refuse("has one of redcap_urls that does not start with https://")
    if settings.data_hosts and "/" in "".join(settings.data_databases):
        refuse("has one of data_databases that is not HOST:PORT")
    if not re.fullmatch(r"standard|strict|\w[\w.-]*\.toml", settings.policy):
        refuse("needs policy to be standard, strict, or the name of a .toml file in local/")
    if settings.memory_mib < _LEAST_MEMORY_MIB:
        refuse(f"needs memory_mib to be {_LEAST_MEMORY_MIB} or more")
    for name in settings.site.keys() & _SET_ELSEWHERE:
        refuse(f"sets {name} under [site], though the appliance sets it from the entries above")
    if "provider" in settings.sign_in:
        _check_provider(settings)
    if settings.router:
        _check_router(settings)


def _check_router(settings: Settings) -> None:
    if not settings.bridge:
        refuse("has a router but no bridge")
    try:
        router = IPv4Address(settings.router)
    except ValueError:
        refuse("needs router to be an IPv4 address, like 192.0.2.1")
    if router.is_loopback or router.is_multicast or router.is_unspecified or router.is_reserved:
        refuse("needs router to be the address of a host on the bridged network")
    if not settings.address:
        return
    try:
        ours = IPv4Interface(f"{settings.address}/{settings.netmask or 24}")  # Vagrant's default
    except ValueError:
        refuse("needs address and netmask to be IPv4, like 192.0.2.10 and 255.255.255.0")
    network = ours.network
    if router not in network or router in (ours.ip, network[0], network[-1]):
        refuse(f"needs router to be another host in {network}, where address lies")


def _check_provider(settings: Settings) -> None:
    """What the firewall and the copying of files rely on. sitefit itself checks the rest."""
    provider = settings.provider
    if type(provider) is not dict or type(provider.get("issuer")) is not str:
        refuse("needs a value for sign_in.provider.issuer")
    if "client_secret" in provider:
        refuse(
            "has a client_secret, which belongs in a file in local/ that client_secret_file names"
        )
    urls = (provider["issuer"], *settings.provider_urls)
    if settings.provider_hosts and not all(url.startswith("https://") for url in urls):
        refuse("has an issuer, or one of provider_urls, that does not start with https://")
    for name in provider.keys() & PROVIDER_FILES:
        if type(provider[name]) is not str or not re.fullmatch(r"(\w[\w.-]*)?", provider[name]):
            refuse(f"needs sign_in.provider.{name} to be the name of a file in local/")


def _is_data_folder(folder: str) -> bool:
    """The worker's unit hides the others from it."""
    parts = Path(folder).parts
    return len(parts) > 1 and parts[0] == "/" and parts[1] not in ("home", "root", "tmp")


def _has_type(value: Any, kind: Any) -> bool:
    if get_origin(kind) is list:
        return type(value) is list and all(_has_type(each, get_args(kind)[0]) for each in value)
    return type(value) is (get_origin(kind) or kind)


def _endpoint(url: str, usual_port: int, setting: str) -> Endpoint:
    try:
        parts = urlsplit(url)
        host, port = parts.hostname or "", parts.port or usual_port
    except ValueError:
        host, port = "", 0
    if not (port and re.fullmatch(r"[a-z0-9._:-]+", host)):
        refuse(f"has an entry in {setting} with no usable host and port")
    return host, port
