"""A hub that runs the real code in the test's own process, records everything, and can cheat."""

import asyncio
import threading
from contextlib import ExitStack, contextmanager, suppress
from types import SimpleNamespace

from aiohttp import web
from cryptography import x509
from msgspec.structs import replace

from sitefit._lab.hub import LabHub
from sitefit_hub import member_routes, relay
from sitefit_hub.server import serving
from sitefit_network.certificates import key_pem, new_key, self_signed_pem, serving_context
from sitefit_network.tunnels import Tunnels
from sitefit_protocol.cards import tls_pin
from sitefit_protocol.hub.calls import GO
from sitefit_protocol.hub.consortia import Consortium


class DishonestHub:
    def __init__(self, lab, folder, patch):
        self.lab = lab
        self.seen = []  # every header, body and frame
        self.to_sites = {}  # each link's frames from its master
        self.overheard = []  # what masters said to its impostor, in the clear
        self.lie = lambda consortium, caller: consortium
        self.alter = lambda data, is_to_site: data
        self.is_posing = False

        key = new_key()
        (folder / "impostor.key").write_bytes(key_pem(key))
        (folder / "impostor.crt").write_bytes(pem := self_signed_pem(key, "https://north.example"))
        self.pin = tls_pin(x509.load_pem_x509_certificate(pem))
        self._tls = serving_context(folder, "impostor.crt", "impostor.key")
        self._cheat(patch)

    def with_members(self, change):
        """Tell everyone of the members that `change` makes of the true ones."""
        self.lie = lambda its, caller: replace(its, members=tuple(change(list(its.members))))

    def replay(self, link):
        """Play a master's recorded bytes to the site again, and return the site's answers."""

        async def play():
            again, answers = await self.running.relay._take(link.site), []

            async def collect(data):
                answers.append(data)

            again.to_master = SimpleNamespace(send_bytes=collect)
            await again.to_site.send_str(GO)
            with suppress(ConnectionError):
                for frame in self.to_sites[link]:
                    await again.to_site.send_bytes(frame)
                    await asyncio.sleep(0.02)
            await asyncio.wait_for(again.ended.wait(), 10)
            return answers

        return asyncio.run_coroutine_threadsafe(play(), self.loop).result()

    def _cheat(self, patch):
        hub, answer, caller = self, member_routes.answer, member_routes.MemberRoutes._caller
        send, reach = web.WebSocketResponse.send_bytes, relay.Relay.reach

        def recording_caller(routes, request):
            hub.seen += [b": ".join(header) for header in request.raw_headers]
            return caller(routes, request)

        def lying_answer(parts, call, who, address):
            hub.seen.append(repr(call).encode())
            said = answer(parts, call, who, address)
            return hub.lie(said, who) if isinstance(said, Consortium) else said

        async def altering_send(socket, data):
            hub.seen.append(data)
            link = next((e for e in hub.running.relay.links if e.to_site is socket), None)
            if link and link.master:
                hub.to_sites.setdefault(link, []).append(data)
            await send(socket, hub.alter(data, link is not None))

        async def posing_reach(relay_, request, master, site):
            if not hub.is_posing:
                return await reach(relay_, request, master, site)
            socket = await relay._upgraded(request)
            tunnels = Tunnels()
            reader = asyncio.StreamReader()
            with suppress(OSError, TimeoutError):
                transport, _ = await hub.loop.connect_accepted_socket(
                    lambda: asyncio.StreamReaderProtocol(reader), tunnels.open(socket), ssl=hub._tls
                )
                try:
                    while data := await asyncio.wait_for(reader.read(1 << 20), 0.3):
                        hub.overheard.append(data)
                finally:
                    transport.abort()
            await tunnels.close()
            return socket

        patch.setattr(member_routes.MemberRoutes, "_caller", recording_caller)
        patch.setattr(member_routes, "answer", lying_answer)
        patch.setattr(web.WebSocketResponse, "send_bytes", altering_send)
        patch.setattr(relay.Relay, "reach", posing_reach)


@contextmanager
def dishonest_hub(host, folder, patch):
    with ExitStack() as stack:
        hub, started = DishonestHub(LabHub(host, stack, {}), folder, patch), threading.Event()

        async def serve():
            hub.loop, hub.stop = asyncio.get_running_loop(), asyncio.Event()
            async with serving(hub.lab.home) as hub.running:
                started.set()
                await hub.stop.wait()

        thread = threading.Thread(target=asyncio.run, args=[serve()])
        thread.start()
        assert started.wait(30)
        try:
            yield hub
        finally:
            hub.loop.call_soon_threadsafe(hub.stop.set)
            thread.join()
