"""Browsers without the browser, at a hub's TLS port."""

import secrets
import ssl
from types import SimpleNamespace

from console.client import Client


def visitor(hub, source="127.0.0.1"):
    return visitor_at(hub.home.settings.listen, hub.home.root / "tls.crt", source)


def visitor_at(address, authority, source="127.0.0.1"):
    trust = ssl.create_default_context(cafile=authority)
    trust.check_hostname = False  # the client calls it localhost
    return Client(SimpleNamespace(settings=SimpleNamespace(console=address)), source, trust)


def user(hub, role="coordinator"):
    """With a session, without the time that hashing a password takes."""
    client, parts = visitor(hub), hub.parts
    client.name = f"{role}.{secrets.token_hex(3)}"
    parts.accounts.add(hub.person, client.name, role)
    parts.store.change("UPDATE users SET password_hash = 'none' WHERE name = ?", client.name)
    client.cookies["__Host-sitefit-hub"] = parts.sessions.start(client.name, "none")
    return client
