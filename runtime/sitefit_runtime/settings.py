"""site.toml: all that IT decides."""

import tomllib
from typing import Annotated, Any, Literal

import msgspec

from sitefit_network.access import host_and_port, network
from sitefit_network.sign_in_settings import SignIn
from sitefit_policies.outbound import Outbound
from sitefit_protocol.cards import RELAYED, check_name, check_url
from sitefit_protocol.encoding import Record, decode_text
from sitefit_protocol.errors import SetupError
from sitefit_protocol.hub.addresses import plain_url

Count = Annotated[int, msgspec.Meta(ge=1, le=10**9)]
Days = Annotated[float, msgspec.Meta(gt=0, le=36_500)]
Seconds = Annotated[float, msgspec.Meta(gt=0, le=10**7)]


class Limits(Record, frozen=True, kw_only=True):
    header_seconds: Seconds = 10
    body_seconds: Seconds = 120
    requests_per_second: Count = 200  # for each master; bursts may be five times this
    connections: Count = 512
    compute_seconds: Seconds = 300  # for one round
    compute_memory_mib: Count = 4096  # for one study
    site_memory_mib: Count = 8192  # for all studies; beyond it, runs queue
    compute_threads: Count = 1
    idle_seconds: Seconds = 300  # before a silent run is dropped or an unused process exits
    run_seconds: Seconds = 21_600  # that a run may go without a conclusion, however busy
    extract_seconds: Seconds = 3600
    extract_memory_mib: Count = 8192
    proposal_days: Days = 90  # before an unanswered proposal lapses
    ended_study_days: Days = 365  # before a rejected, withdrawn or expired study is forgotten


class Tls(Record, frozen=True, kw_only=True):
    """Paths are relative to the site's folder."""

    certificate: str = "tls.crt"
    key: str = "gateway/tls.key"
    pin: bool = True  # false leaves it to the masters' certificate authorities and the host name


class Settings(Record, frozen=True, kw_only=True):
    version: Literal[1]
    name: str
    contact: Annotated[str, msgspec.Meta(max_length=300)] = ""  # shown to investigators
    url: str = RELAYED
    listen: str = ""  # none for a site that is reached through its hubs
    console: str
    console_url: str = ""  # as browsers know it, if a port forward or a proxy is in between
    policy: str = "standard"
    database: str = ""  # a PostgreSQL URL, or empty for SQLite in the site's folder
    trusted_proxies: tuple[str, ...] = ()
    audit_stream: Literal["", "journal", "syslog"] = ""  # where else rows go, as JSON
    hubs: tuple[str, ...] = ()  # the only ones that it may contact
    ca_file: str = ""  # a further authority for their certificates, such as a proxy's
    sign_in: SignIn = SignIn()
    tls: Tls = Tls()
    limits: Limits = Limits()
    outbound: Outbound = Outbound()

    def __post_init__(self) -> None:
        check_name(self.name)
        check_url(self.url)
        msgspec.structs.force_setattr(self, "hubs", tuple(map(plain_url, self.hubs)))
        for hub in self.hubs:
            check_url(hub)
        if not self.is_relayed:
            host_and_port(self.listen)
        elif self.listen or not self.hubs or not self.tls.pin:
            raise ValueError("a site with no `url` needs `hubs` and a TLS pin, and no `listen`")
        host_and_port(self.console)
        if self.console_url:
            check_url(self.console_url)
        for proxy in self.trusted_proxies:
            network(proxy)
        self.sign_in.check_roles(("auditor", "steward", "admin"))

    @property
    def is_relayed(self) -> bool:
        return self.url == RELAYED


def parse_settings(raw: bytes) -> Settings:
    try:
        content = tomllib.loads(decode_text(raw))
    except ValueError as error:
        raise SetupError(f"site.toml is not valid TOML: {error}.", "Correct it.") from None
    return settings_from_dict(content)


def settings_from_dict(content: dict[str, Any]) -> Settings:
    try:
        return msgspec.convert(content, Settings)
    except msgspec.ValidationError as error:
        raise SetupError(f"The site's settings are not valid: {error}.", "Correct them.") from None
