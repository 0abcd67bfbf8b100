"""Browsers without the browser, at a hub's TLS port."""

import ssl
from types import SimpleNamespace

from console.client import Client


def visitor(hub, source="127.0.0.1"):
    return visitor_at(hub.home.settings.listen, hub.home.root / "tls.crt", source)


def visitor_at(address, authority, source="127.0.0.1"):
    trust = ssl.create_default_context(cafile=authority)
    trust.check_hostname = False  # the client calls it localhost
    return Client(SimpleNamespace(settings=SimpleNamespace(console=address)), source, trust)
