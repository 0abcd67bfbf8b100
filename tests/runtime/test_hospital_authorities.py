"""Every client trusts a hospital's own authority, under the strict default of Python 3.13 too.

The authority here does not mark its basicConstraints as critical, as many real ones do not.
"""

import asyncio
import socketserver
import ssl
import threading
from contextlib import suppress

import pytest
import sqlalchemy as sa

from sitefit_network import outgoing
from sitefit_network.hub_client import HubClient
from sitefit_network.openid.fetching import fetch
from sitefit_protocol.errors import SitefitError
from sitefit_protocol.hub import calls
from sitefit_protocol.hub.addresses import HubAddress
from sitefit_protocol.keys import SigningKey
from sitefit_sources.databases.drivers import open_connection
from sitefit_sources.redcap.client import Client
from sitefit_sources.settings import ApiSettings
from support.proxies import issued


@pytest.fixture(autouse=True)
def defaults_of_python_3_13(monkeypatch):
    create = ssl.create_default_context

    def strict(*arguments, **keywords):
        context = create(*arguments, **keywords)
        context.verify_flags |= ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN
        return context

    monkeypatch.setattr(ssl, "create_default_context", strict)


def ask_hub(port, authority):
    async def ask():
        async with outgoing.new_session() as session:
            hub = HubAddress(url=f"https://127.0.0.1:{port}", pin="")
            client = HubClient(session, hub, SigningKey(), str(authority))
            await client.call(calls.ReadLink(ticket="0"), calls.Invitation)

    asyncio.run(ask())


def ask_sign_in_provider(port, authority):
    fetch(f"https://127.0.0.1:{port}/", str(authority))


def ask_redcap(port, authority):
    settings = ApiSettings(ca_file=str(authority), retries=0)
    Client(f"https://127.0.0.1:{port}/api/", "0" * 32, settings).call("project")


def ask_oracle(port, authority):
    (authority.parent / "ewallet.pem").write_bytes(authority.read_bytes())
    options = f"service_name=ward&protocol=tcps&wallet_location={authority.parent}"
    options += "&ssl_server_cert_dn=CN%3Dhub"  # its driver matches names, and no IP address
    open_connection(sa.make_url(f"oracle://u@127.0.0.1:{port}/?{options}"), "password")


HTTPS_CLIENTS = [ask_hub, ask_sign_in_provider, ask_redcap]
CLIENTS = [*HTTPS_CLIENTS, ask_oracle]


def is_sent_anything(ask, certificate, key, authority):
    """Whether the client trusts a server with this certificate enough to send it a request."""
    tls, received = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER), []
    tls.load_cert_chain(certificate, key)

    class ReadsAndHangsUp(socketserver.BaseRequestHandler):
        def handle(self):
            with suppress(OSError), tls.wrap_socket(self.request, server_side=True) as link:
                received.append(link.recv(1))

    with socketserver.TCPServer(("127.0.0.1", 0), ReadsAndHangsUp) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            with pytest.raises(SitefitError):  # trusted or not, this server never answers
                ask(server.server_address[1], authority)
        finally:
            server.shutdown()
    return any(received)


@pytest.mark.parametrize("ask", CLIENTS)
def test_a_hospitals_authority_is_trusted(ask, tmp_path):
    authority, certificate, key = issued(tmp_path, "127.0.0.1")
    assert is_sent_anything(ask, certificate, key, authority)


@pytest.mark.parametrize("ask", CLIENTS)
def test_another_authority_is_refused(ask, tmp_path):
    (tmp_path / "other").mkdir()
    _, certificate, key = issued(tmp_path, "127.0.0.1")
    other_authority, *_ = issued(tmp_path / "other", "127.0.0.1")
    assert not is_sent_anything(ask, certificate, key, other_authority)


@pytest.mark.parametrize("ask", HTTPS_CLIENTS)
def test_another_hosts_certificate_is_refused(ask, tmp_path):
    authority, certificate, key = issued(tmp_path, "127.0.0.2")
    assert not is_sent_anything(ask, certificate, key, authority)
