"""Where a site may read data from."""

from urllib.parse import urlsplit

from sitefit_protocol.advice import SECRET, advice
from sitefit_protocol.encoding import Record, printable
from sitefit_protocol.errors import SetupError

# Other options, such as host, hostaddr, service or odbc_connect, can send a driver elsewhere.
_DATABASE_OPTIONS = (
    "application_name",
    "charset",
    "connect_timeout",
    "driver",
    "service_name",
    "ssl_ca",
    "sslcert",
    "sslkey",
    "sslmode",
    "sslrootcert",
)
_MARIADB_TLS = (
    "ssl_cert",
    "ssl_check_hostname",
    "ssl_key",
    "ssl_verify_cert",
    "ssl_verify_identity",
)
_OPTIONS_BY_KIND = {
    "postgresql": ("client_encoding",),
    "trino": ("http_scheme",),
    "mariadb": _MARIADB_TLS,
    "mysql": _MARIADB_TLS,
    # Not ApplicationIntent or Failover_Partner, which lead to another server.
    "mssql": ("Encrypt", "HostNameInCertificate", "ServerCertificate", "TrustServerCertificate"),
    "oracle": ("protocol", "ssl_server_cert_dn", "ssl_server_dn_match", "wallet_location"),
}


class Outbound(Record, frozen=True, kw_only=True):
    """The `[outbound]` table of site.toml. Each check passes silently or raises SetupError.

    Attributes:
        urls: The REDCap API addresses that may be read. Each is matched whole.
        databases: The databases that may be read, each as `HOST:PORT`.
        folders: If any are listed, a file must lie in one of them.
        excluded_folders: No file in these is read. The worker adds the site's own folders.
    """

    urls: tuple[str, ...] = ()
    databases: tuple[str, ...] = ()
    folders: tuple[str, ...] = ()
    excluded_folders: tuple[str, ...] = ()

    def check_url(self, url: str) -> None:
        if not _is_plain_https(url):
            # Not quoted: the address may have a token in it.
            raise SetupError(
                "A REDCap address must start with https:// and hold no login, query or spaces.",
                advice("Give it as https://HOST/api/, and the token with {}.", SECRET),
                code="outbound",
            )
        if url not in self.urls:
            raise _not_listed(url, "urls")

    def check_database(
        self, host: str, port: int, options: tuple[str, ...] = (), kind: str = ""
    ) -> None:
        """`options` are the names in the query part of a URL of this kind, such as mssql."""
        own = _OPTIONS_BY_KIND.get(kind, ())
        any_case = [name.lower() for name in own] if kind == "mssql" else []
        allowed = (*_DATABASE_OPTIONS, *own)
        if any(name not in allowed and name.lower() not in any_case for name in options):
            raise SetupError(
                "The database URL has an option that is not allowed.",
                f"Use only these: {', '.join(allowed)}.",
                code="outbound",
            )
        address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        if address.lower() not in (listed.lower() for listed in self.databases):
            raise _not_listed(address, "databases")


def _is_plain_https(url: str) -> bool:
    if not (url.isascii() and url.isprintable()) or any(mark in url for mark in " @?#\\"):
        return False
    try:
        parts = urlsplit(url)
        return parts.scheme == "https" and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False


def _not_listed(address: str, key: str) -> SetupError:
    return SetupError(
        f"{printable(address)} is not on this site's outbound allowlist.",
        f"Ask IT to add exactly that to `{key}` under [outbound] in site.toml.",
        code="outbound",
    )
