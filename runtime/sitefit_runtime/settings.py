"""The settings in site.toml, which the hospital's IT chooses, and the checks on them."""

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
    """The table `[limits]`: how much time, memory and traffic a site gives to each thing.

    Attributes:
        header_seconds: The time for the TLS handshake, and for a request's headers.
        body_seconds: The time for a request's body.
        requests_per_second: The rate for each master. A burst may be five times this.
        connections: How many may be open at once. When that is full, the caller with the most
            connections loses one. All unregistered callers count as a single caller.
        compute_seconds: The time for one round.
        compute_memory_mib: The memory for one study.
        site_memory_mib: The memory for all studies. Beyond it, runs and proposals queue.
        compute_threads: The threads for one study's linear algebra.
        idle_seconds: How long a run that gets no request, or an unused compute process, is kept.
        run_seconds: How long a run may last from its opening or its latest conclusion, however busy
            it is.
        extract_seconds: The time for reading a source.
        extract_memory_mib: The memory for reading a source.
        proposal_days: How long an unanswered proposal is kept.
        ended_study_days: How long a rejected, withdrawn or expired study stays listed.
    """

    header_seconds: Seconds = 10
    body_seconds: Seconds = 120
    requests_per_second: Count = 200
    connections: Count = 512
    compute_seconds: Seconds = 300
    compute_memory_mib: Count = 4096
    site_memory_mib: Count = 8192
    compute_threads: Count = 1
    idle_seconds: Seconds = 300
    run_seconds: Seconds = 21_600
    extract_seconds: Seconds = 3600
    extract_memory_mib: Count = 8192
    proposal_days: Days = 90
    ended_study_days: Days = 365


class Tls(Record, frozen=True, kw_only=True):
    """The table `[tls]`: the gateway's certificate and key. Paths start from the site's folder.

    Attributes:
        certificate: The gateway's certificate, as a PEM file.
        key: That certificate's private key, as a PEM file.
        pin: Whether the site's card pins the key. If not, masters go by their certificate
            authorities and the host name.
    """

    certificate: str = "tls.crt"
    key: str = "gateway/tls.key"
    pin: bool = True


class Settings(Record, frozen=True, kw_only=True):
    """All of site.toml. Making one raises ValueError if its entries do not fit together.

    Attributes:
        version: The version of the file's format, which is 1.
        name: The hospital's name, as its card has it.
        contact: Whom investigators may write to, in up to 300 characters. `init` takes it as
            `--contact`.
        url: Where masters reach the site. Leave it out, and the site is reached only through
            `hubs`. The default only stands for that case, and is no real address.
        listen: The gateway's `HOST:PORT`, if it has a `url`. `init` takes the URL's port.
        console: The console's `HOST:PORT`. Unless that is loopback, it uses TLS. `init` takes
            127.0.0.1, and the gateway's port plus 1000, or else 9443.
        console_url: The console's address in the steward's browser. Set it behind a port forward or
            a proxy.
        policy: The profile of disclosure rules: `standard`, `strict`, or a file.
        database: A PostgreSQL URL for the audit log. Without one, it is in SQLite.
        trusted_proxies: The networks whose `X-Forwarded-For` is believed.
        audit_stream: `journal` or `syslog`, to send a copy of each audit row there as JSON.
        hubs: The URLs of the hubs that the site may contact.
        ca_file: A PEM file of further authorities for hubs' certificates, such as a proxy's.
        sign_in: A table for the hospital's sign-in provider, and for a second factor. Without it,
            people sign in with a password only.
        tls: A table for the gateway's certificate.
        limits: A table of limits on time, memory and traffic.
        outbound: A table of the places that data may be read from.
    """

    version: Literal[1]
    name: str
    contact: Annotated[str, msgspec.Meta(max_length=300)] = ""
    url: str = RELAYED
    listen: str = ""
    console: str
    console_url: str = ""
    policy: str = "standard"
    database: str = ""
    trusted_proxies: tuple[str, ...] = ()
    audit_stream: Literal["", "journal", "syslog"] = ""
    hubs: tuple[str, ...] = ()
    ca_file: str = ""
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
        """Whether the site opens no port, so that masters reach it only through a hub."""
        return self.url == RELAYED


def parse_settings(raw: bytes) -> Settings:
    """Returns the settings in a site.toml's bytes. Raises SetupError if they are invalid."""
    try:
        content = tomllib.loads(decode_text(raw))
    except ValueError as error:
        raise SetupError(f"site.toml is not valid TOML: {error}.", "Correct it.") from None
    return settings_from_dict(content)


def settings_from_dict(content: dict[str, Any]) -> Settings:
    """Returns the settings in parsed TOML. Raises SetupError if they are invalid."""
    try:
        return msgspec.convert(content, Settings)
    except msgspec.ValidationError as error:
        raise SetupError(f"The site's settings are not valid: {error}.", "Correct them.") from None
