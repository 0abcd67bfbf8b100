"""A hub's folder, and hub.toml in it."""

import os
import tempfile
import tomllib
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

import msgspec

from sitefit_network.access import host_and_port, is_loopback, network
from sitefit_network.sign_in_settings import SignIn
from sitefit_protocol.cards import check_name, check_url
from sitefit_protocol.encoding import Record, decode_text
from sitefit_protocol.errors import SetupError
from sitefit_protocol.hub.addresses import plain_url

Count = Annotated[int, msgspec.Meta(ge=1, le=10**9)]
Amount = Annotated[float, msgspec.Meta(gt=0, le=10**7)]


class Limits(Record, frozen=True, kw_only=True):
    """The table `[limits]`: how many connections and how much traffic the hub takes.

    Attributes:
        connections: How many may be open, checked each second. Past it, silent ones go first and
            members' links last.
        header_seconds: The time for the TLS handshake, for a first request's headers, and for a
            body.
        requests_per_second: The rate for each address. A burst may be ten times this.
        waiting_links: How many unused links each site may have. A further one ends the oldest.
        links_per_site: How many links to one site may be in use.
        links_per_master: How many links one master may have in use.
        mib_per_second: The traffic of each master, both ways together. Faster traffic is slowed.
        mib_per_day: The same for a day. Past it, links are cut until the allowance has grown back.
        idle_seconds: How long a link in use may carry nothing. A site may take this long over a
            round.
    """

    connections: Count = 4096
    header_seconds: Amount = 10
    requests_per_second: Count = 50
    waiting_links: Count = 4
    links_per_site: Count = 64
    links_per_master: Count = 512
    mib_per_second: Amount = 100
    mib_per_day: Amount = 100_000
    idle_seconds: Amount = 900


class Settings(Record, frozen=True, kw_only=True):
    """All of hub.toml. Making one raises ValueError if its entries do not fit together.

    Attributes:
        version: The version of the file's format, which is 1.
        name: What the hub's pages call it.
        url: Where everyone reaches it.
        listen: The `HOST:PORT` that it listens on with TLS. `init` takes the URL's port.
        listen_plain: A `HOST:PORT` on loopback that it listens on without TLS, for a proxy in
            front.
        certificate: Its certificate, as a PEM file.
        key: That certificate's private key, as a PEM file.
        database: A PostgreSQL URL. Without one, the hub uses SQLite in its folder.
        trusted_proxies: The networks whose `X-Forwarded-For` is believed.
        metrics_networks: The networks that may read `/metrics`.
        sign_in: A table for a sign-in provider, and for a second factor. Without it, people sign in
            with a password only.
        limits: A table of limits on connections and traffic.
    """

    version: Literal[1]
    name: str
    url: str
    listen: str = ""
    listen_plain: str = ""
    certificate: str = "tls.crt"
    key: str = "tls.key"
    database: str = ""
    trusted_proxies: tuple[str, ...] = ()
    metrics_networks: tuple[str, ...] = ("127.0.0.1/32", "::1/128")
    sign_in: SignIn = SignIn()
    limits: Limits = Limits()

    def __post_init__(self) -> None:
        check_name(self.name)
        msgspec.structs.force_setattr(self, "url", plain_url(self.url))
        check_url(self.url)
        if self.listen or not self.listen_plain:
            host_and_port(self.listen)
        if self.listen_plain and not is_loopback(host_and_port(self.listen_plain)[0]):
            raise ValueError("`listen_plain` has no TLS, so it must be on loopback")
        for each in (*self.trusted_proxies, *self.metrics_networks):
            network(each)
        self.sign_in.check_roles(("coordinator", "admin"))


def settings_from(content: dict[str, Any]) -> Settings:
    """Returns the settings in parsed TOML. Raises SetupError if they are invalid."""
    try:
        return msgspec.convert(content, Settings)
    except msgspec.ValidationError as error:
        raise SetupError(f"The hub's settings are not valid: {error}.", "Correct them.") from None


class HubHome:
    """The paths in one hub's folder, and its settings."""

    def __init__(self, root: Path) -> None:
        self.root = root.absolute()
        self.settings_file = self.root / "hub.toml"
        self.database_file = self.root / "hub.db"

    @cached_property
    def settings(self) -> Settings:
        """The content of hub.toml. Raises SetupError if there is no hub, or it is invalid."""
        try:
            return settings_from(tomllib.loads(decode_text(self.settings_file.read_bytes())))
        except FileNotFoundError:
            raise SetupError(
                f"There is no hub in {self.root}.",
                "Run `sitefit-hub init`, or name the hub's folder with --home.",
            ) from None
        except (ValueError, RecursionError) as error:
            raise SetupError(f"hub.toml is not valid TOML: {error}.", "Correct it.") from None

    def write(self, name: str, content: bytes) -> None:
        """Replaces a file of the folder, whole or not at all. Only the hub's user can read it."""
        with tempfile.NamedTemporaryFile(dir=self.root, prefix=".draft-", delete=False) as draft:
            draft.write(content)
            draft.flush()
            os.fsync(draft.fileno())
        os.replace(draft.name, self.root / name)
