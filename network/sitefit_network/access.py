"""Addresses and networks, who a caller is, and how often it may call."""

from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network
from urllib.parse import urlsplit

from sitefit_protocol.cards import check_url
from sitefit_protocol.errors import SetupError


def host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    if not (host and port.isdecimal() and int(port) <= 65535):
        raise ValueError(f"{address!r} is not of the form HOST:PORT")
    return host.strip("[]"), int(port)


def usual_listen(url: str) -> str:
    """The HOST:PORT on which a server with this URL listens, unless it is told another."""
    try:
        check_url(url)
    except ValueError as error:
        raise SetupError(f"{url!r} will not do: {error}.", "Correct --url.") from None
    parts = urlsplit(url)
    host, port = parts.hostname or "", parts.port or 443
    if not is_loopback(host):
        host = "::" if ":" in host else "0.0.0.0"  # noqa: S104 (it is there to be reached)
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def is_loopback(host: str) -> bool:
    try:
        return ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


@lru_cache(maxsize=1024)
def network(text: str) -> IPv4Network | IPv6Network:
    try:
        return ip_network(text)
    except ValueError as error:
        raise SetupError(f"{error}.", "Write a network like 192.0.2.0/24.") from None


def within(address: str, networks: Iterable[str]) -> bool:
    try:
        parsed = ip_address(address)
    except ValueError:
        return False
    if isinstance(parsed, IPv6Address) and parsed.ipv4_mapped:
        parsed = parsed.ipv4_mapped
    return any(parsed in network(each) for each in networks)


def client_address(peer: str, forwarded_for: str, trusted_proxies: Iterable[str]) -> str:
    """Believe X-Forwarded-For only as far back as trusted proxies wrote it."""
    hops = [hop.strip() for hop in forwarded_for.split(",") if hop.strip()]
    address = peer
    while hops and within(address, trusted_proxies):
        try:
            address = str(ip_address(hops.pop().partition("%")[0]))
        except ValueError:
            return "unknown"
    return address


class RateLimit:
    """A token bucket for each key, in bounded memory."""

    _MOST_KEYS = 10_000

    def __init__(self, per_second: float, burst: float) -> None:
        self._per_second = per_second
        self._burst = burst
        self._buckets: dict[str, tuple[float, float]] = {}

    def tokens(self, key: str, now: float) -> float:
        tokens, then = self._buckets.get(key, (self._burst, now))
        return min(self._burst, tokens + (now - then) * self._per_second)

    def allows(self, key: str, now: float) -> bool:
        """Takes a token, if there is one."""
        tokens = self.tokens(key, now)
        allowed = tokens >= 1
        self._keep(key, tokens - allowed, now)
        return allowed

    def borrow(self, key: str, amount: float, now: float) -> float:
        """Takes that many tokens in any case. Returns the seconds until the debt is paid."""
        left = self.tokens(key, now) - amount
        self._keep(key, left, now)
        return max(0.0, -left / self._per_second)

    def _keep(self, key: str, tokens: float, now: float) -> None:
        self._buckets.pop(key, None)
        self._buckets[key] = (tokens, now)
        if len(self._buckets) > self._MOST_KEYS:
            del self._buckets[next(iter(self._buckets))]
