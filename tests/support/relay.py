"""A TCP relay on loopback that can delay, stall or cut what passes through it."""

import asyncio
import threading
from contextlib import contextmanager, suppress

import msgspec

from sitefit_network.access import host_and_port


class Relay:
    def __init__(self, loop, target, delay):
        self.delay = delay  # seconds, each way
        self._loop = loop
        self._target = host_and_port(target)
        self._writers = set()
        self._stalled = set()

    def cut(self):
        self._loop.call_soon_threadsafe(lambda: [w.transport.abort() for w in list(self._writers)])

    def stall(self):
        """The connections now open swallow everything from here on."""
        self._loop.call_soon_threadsafe(lambda: self._stalled.update(self._writers))

    async def serve(self, near_reader, near_writer):
        with suppress(OSError, asyncio.CancelledError):
            await asyncio.sleep(2 * self.delay)  # TCP's own handshake
            far_reader, far_writer = await asyncio.open_connection(*self._target)
            await asyncio.gather(
                self._pump(near_reader, far_writer), self._pump(far_reader, near_writer)
            )
        near_writer.transport.abort()

    async def _pump(self, reader, writer):
        self._writers.add(writer)
        in_flight = asyncio.Queue()

        async def deliver():
            while True:
                due, data = await in_flight.get()
                await asyncio.sleep(due - self._loop.time())
                if not data or writer.is_closing():
                    return
                if writer not in self._stalled:
                    writer.write(data)

        delivering = asyncio.create_task(deliver())
        with suppress(OSError):
            while data := await reader.read(1 << 20):
                in_flight.put_nowait((self._loop.time() + self.delay, data))
        in_flight.put_nowait((self._loop.time() + self.delay, b""))
        await delivering
        self._writers.discard(writer)
        self._stalled.discard(writer)
        writer.close()


@contextmanager
def relayed(parties, delay=0.0):
    """Put a relay before each site, in the cards of studies bound from now on."""
    cards = {site: site.card for site in parties.sites.values()}
    with relays_to({site.name: site.home.settings.listen for site in cards}, delay) as relays:
        for site, card in cards.items():
            site.card = msgspec.structs.replace(
                card, url=f"https://127.0.0.1:{relays[site.name].port}"
            )
        try:
            yield relays
        finally:
            for site, card in cards.items():
                site.card = card


@contextmanager
def relays_to(targets, delay=0.0):
    loop = asyncio.new_event_loop()
    relays, servers = {}, []
    for name, target in targets.items():
        relays[name] = relay = Relay(loop, target, delay)
        servers.append(loop.run_until_complete(asyncio.start_server(relay.serve, "127.0.0.1", 0)))
        relay.port = servers[-1].sockets[0].getsockname()[1]
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield relays
    finally:
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        for server in servers:
            server.close()
        asyncio.Runner(loop_factory=lambda: loop).__enter__().close()
