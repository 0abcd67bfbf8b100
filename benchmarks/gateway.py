"""Authenticated, durably audited requests a second, beside a server that only checks the token."""

import asyncio
import re
import statistics
import subprocess
import sys
from pathlib import Path

import jwt
import uvloop
from aiohttp import web
from measure import Figure, timed

from sitefit._lab.sites import consortium
from sitefit_gateway.proxy.tls import server_context
from sitefit_network.access import host_and_port
from sitefit_protocol.keys import public_key
from sitefit_runtime.home import SiteHome
from support.sites import cox_study, free_port, proposed
from support.wire import token_for, trusting

CONNECTIONS = 64
REQUESTS = 100  # on each
REPEATS = 3


def figures(folder):
    with consortium(["site"], {"limits": {"requests_per_second": 10**6}}) as parties:
        site, peer_port = parties.sites["site"], free_port()
        study = proposed(parties, cox_study())
        port = host_and_port(site.home.settings.listen)[1]
        arguments = [site.home.root, str(peer_port), parties.master.key.public, site.card.id]
        work = [(peer_port, "/v1/hello"), (port, "/v1/hello"), (port, f"/v1/studies/{study.id}")]
        with subprocess.Popen(
            [sys.executable, __file__, *arguments], stdout=subprocess.PIPE
        ) as peer:
            try:
                peer.stdout.readline()
                before = site.steward.log.head().seq
                rates = [
                    [uvloop.run(_rate(parties, *each)) for each in work] for _ in range(REPEATS)
                ]
            finally:
                peer.terminate()
        if site.steward.log.head().seq - before != 2 * REPEATS * CONNECTIONS * REQUESTS:
            raise SystemExit("Not every request has its audit row.")
    bare, ours, forwarded = map(statistics.median, zip(*rates, strict=True))
    peer_text = f"token only {bare:,.0f}/s"
    yield Figure(
        "Gateway, audited requests",
        f"{ours:,.0f}/s",
        peer_text,
        f"{ours / bare:.2f}×",
        "at least 0.5×",
        ours >= bare / 2,
    )
    yield Figure(
        "the same, on to the worker", f"{forwarded:,.0f}/s", peer_text, f"{forwarded / bare:.2f}×"
    )


async def _rate(parties, port, path):
    site = parties.sites["site"]

    def request():
        token = token_for(parties.master, site, path=path)
        return (
            f"GET {path} HTTP/1.1\r\nHost: site\r\nAuthorization: Bearer {token}\r\n\r\n".encode()
        )

    async def converse(reader, writer, requests):
        for each in requests:
            writer.write(each)
            head = await reader.readuntil(b"\r\n\r\n")
            if not head.startswith(b"HTTP/1.1 200"):
                raise SystemExit(f"A request was refused: {head[:30]}")
            await reader.readexactly(int(re.search(rb"Content-Length: (\d+)", head).group(1)))
        writer.close()

    signed = [[request() for _ in range(REQUESTS)] for _ in range(CONNECTIONS)]
    links = [await asyncio.open_connection("127.0.0.1", port, ssl=trusting(site)) for _ in signed]
    with timed() as watch:
        await asyncio.gather(
            *(converse(*link, each) for link, each in zip(links, signed, strict=True))
        )
    return CONNECTIONS * REQUESTS / watch.seconds


def _serve_tokens_only(folder, port, master_key, audience):
    async def hello(request):
        token = request.headers["Authorization"].removeprefix("Bearer ")
        jwt.decode(token, public_key(master_key), ["EdDSA"], audience=audience)
        return web.Response(body=b"hello")

    app = web.Application()
    app.router.add_get("/v1/hello", hello)
    web.run_app(
        app,
        host="127.0.0.1",
        port=int(port),
        ssl_context=server_context(SiteHome(Path(folder))),
        access_log=None,
        loop=uvloop.new_event_loop(),
        print=lambda _: print("ready", flush=True),
    )


if __name__ == "__main__":
    _serve_tokens_only(*sys.argv[1:])
