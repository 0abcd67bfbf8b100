"""Access rules: from which networks, and how often."""

from collections.abc import Iterable
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Address, IPv6Network, ip_address, ip_network

from sitefit_protocol.errors import SetupError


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
        self._buckets.pop(key, None)
        self._buckets[key] = (tokens - allowed, now)
        if len(self._buckets) > self._MOST_KEYS:
            del self._buckets[next(iter(self._buckets))]
        return allowed
