"""Fits through a real hub: who gets through, what the site records, and what is survived."""

import asyncio
import threading
import time
from functools import partial
from types import SimpleNamespace

import aiohttp
import psutil
import pytest
from aiohttp import web
from aiohttp.test_utils import TestClient, TestServer

from hub.visitors import visitor
from sitefit._blocking import wait_for
from sitefit._hubs import ConsortiumAtHub
from sitefit._lab.hub import COORDINATOR, running_hub
from sitefit._link import links_to
from sitefit._master import Master
from sitefit_console.consortia import Consortia
from sitefit_gateway.proxy import hub_links
from sitefit_hub.home import Limits
from sitefit_hub.relay import Relay
from sitefit_network import tunnels
from sitefit_network.access import host_and_port
from sitefit_network.hub_client import HubClient
from sitefit_network.outgoing import new_session
from sitefit_network.tunnels import FRAME_BYTES, Tunnels, next_message
from sitefit_protocol.errors import SitefitError, SiteRefused, SiteUnavailable
from sitefit_protocol.hub import callers
from sitefit_protocol.hub.addresses import REACH_PATH, WAIT_PATH, HubAddress
from sitefit_protocol.hub.calls import GO, HEARTBEAT, REFUSAL_HEADER
from sitefit_protocol.keys import SigningKey
from sitefit_protocol.messages import Hello
from support.hubs import NAME, at_a_hub, bare_site, client_of, hello
from support.plans import cox, plan, require_pooled_answers, table
from support.sites import add_patients, approved, cox_study, run
from support.wire import eventually


def test_a_plan_mixes_relayed_and_direct_sites_and_each_row_says_which_way_it_came(
    warm_host, tmp_path
):
    with at_a_hub(tmp_path / "lead", direct=["south"]) as world:
        parties, frames = world.parties, add_patients(world.parties)
        study = approved(parties, plan({"model": cox("age + stage"), "table": table("age")}))
        results = run(parties, study)
        assert not results.errors
        require_pooled_answers({"model": results["model"].to_dict()}, study, frames)

        through = f"via hub {world.hub.home.settings.listen}"
        for name, address in {"north": through, "river": through, "south": "127.0.0.1"}.items():
            site = parties.sites[name]
            rounds = [row for row in site.steward.log.rows() if row.action == "round"]
            assert {(row.address, row.decision) for row in rounds} == {(address, "allowed")}
            sockets = psutil.Process(site.pids["gateway"]).net_connections()
            assert any(each.status == "LISTEN" for each in sockets) == (name == "south")
            assert not [row for row in site.steward.log.rows() if row.decision == "denied"]


def test_a_master_with_networks_is_not_let_in_by_any_address_that_is_claimed(warm_host, tmp_path):
    everyone = ["0.0.0.0/0", "::/0"]
    with at_a_hub(
        tmp_path / "lead", relayed=["north"], choices={"trusted_proxies": everyone}
    ) as world:
        master, site = world.parties.master, world.parties.sites["north"]
        site.steward.add_master(master.card, everyone)

        async def claim():
            async with links_to(master, (site.card,), 30) as (link,):
                link._route.session.headers["X-Forwarded-For"] = "127.0.0.1"
                await link.ask("hello", "GET", "/v1/hello", b"", Hello, 0)

        with pytest.raises(SiteRefused) as refused:
            wait_for(claim())
        assert refused.value.code == site.steward.log.tail(1)[0].reason == "address"


async def opening(hub, key, path):
    async with client_of(hub, key) as client:
        try:
            await (await client.open_link(path)).close()
        except SitefitError as error:
            return error.code
    return "ok"


def test_only_a_consortiums_masters_reach_its_sites(world, tmp_path):
    hub, north, river = world.hub, *world.parties.sites.values()
    other = Master.create("Another lead", tmp_path / "other")
    founding = hub.parts.joining.founders_link(hub.person, COORDINATOR)
    wait_for(ConsortiumAtHub.found(other, founding, "Another", "", ""))
    before, reach = north.steward.log.head().seq, REACH_PATH + north.card.relay_id
    for key in (SigningKey(), other.key, river.steward.log.key):
        assert asyncio.run(opening(hub, key, reach)) == "not-member"
    for key in (SigningKey(), world.parties.master.key):
        assert asyncio.run(opening(hub, key, WAIT_PATH)) == "not-member"
    assert north.steward.log.head().seq == before
    assert asyncio.run(opening(hub, world.parties.master.key, reach)) == "ok"
    assert hello(other, north) == "not-member"


def test_a_signature_is_good_once_and_only_for_its_own_request(world):
    url, key = world.hub.home.settings.url, world.parties.master.key
    path = REACH_PATH + "0" * 32

    def refusal(header):
        return (
            visitor(world.hub)
            .request("HEAD", path, None, {callers.CALLER_HEADER: header})
            .headers[REFUSAL_HEADER]
        )

    good = callers.sign(key, url + path, b"", time.time())
    assert [refusal(good), refusal(good)] == ["not-member", "unsigned"]
    assert refusal(callers.sign(key, url + path, b"", time.time() - 90)) == "clock"
    for wrong in (url + WAIT_PATH, "https://another.example" + path):
        assert refusal(callers.sign(key, wrong, b"", time.time())) == "unsigned"
    fresh = callers.sign(key, url + path, b"", time.time())
    for broken in ("", "x", fresh[:-8] + "AAAAAAAA"):
        assert refusal(broken) == "unsigned"


def test_a_removed_master_loses_its_open_link(world):
    site = bare_site(world.at_hub, "bare")

    async def scene():
        async with (
            client_of(world.hub, site.key) as near,
            client_of(world.hub, world.parties.master.key) as far,
        ):
            waiting = await near.open_link(WAIT_PATH)
            link = await far.open_link(REACH_PATH + site.card.relay_id)
            assert (await asyncio.wait_for(next_message(waiting), 5)).data == GO
            registry = world.hub.parts.registry
            registry.remove_member(world.hub.person, world.at_hub.joined.id, "Study lead")
            return (await asyncio.wait_for(next_message(link), 10)).type

    assert asyncio.run(scene()) is aiohttp.WSMsgType.CLOSE


def test_a_site_that_leaves_stops_dialling_even_if_the_hub_is_not_told(world, monkeypatch):
    north, master = world.parties.sites["north"], world.parties.master
    assert hello(master, north) == "ok"

    async def lost(*call):
        raise SiteUnavailable("There is no route to the hub.", code="unreachable")

    # The hub stays up, so the only cause for north to go offline is that it stops dialling.
    with monkeypatch.context() as patch:
        patch.setattr(HubClient, "call", lost)
        Consortia(north.steward).leave(NAME)
    eventually(lambda: hello(master, north) == "unreachable")
    assert world.hub.parts.registry.is_site(north.card.relay_id)
    assert hello(master, world.parties.sites["river"]) == "ok"


@pytest.mark.parametrize("gently", [False, True])
def test_a_fit_survives_the_hubs_restart(world, gently):
    parties = world.parties
    right = run(parties, approved(parties, cox_study("Undisturbed"))).to_dict()["coef"]
    back = threading.Timer(1.0, world.hub.start, ["hub"])

    def stop_in_round_two(event):
        if (event.kind, event.round) == ("round-done", 2):
            world.hub.stop("hub", gently=gently)
            back.start()

    found = run(parties, approved(parties, cox_study()), stop_in_round_two)
    back.join()
    assert found.to_dict()["coef"] == right


def test_a_link_that_arrives_while_the_hub_is_stopping_is_ended_at_once():
    """Its key was being checked when the stop began. Left open, it would hold up the restart."""

    async def arrive_late():
        relay, app = Relay(Limits()), web.Application()
        app.router.add_get("/", partial(relay.wait, site="north"))
        async with TestClient(TestServer(app)) as client:
            relay.stop()
            async with client.ws_connect("/") as link:
                return (await link.receive(timeout=10)).type

    assert asyncio.run(arrive_late()) is aiohttp.WSMsgType.CLOSE


def test_a_site_backs_off_from_a_hub_that_is_failing(monkeypatch):
    """The gateway's own loop dials a real server that hangs up. Its pauses are noted, not slept."""
    dials, pauses, longest = [], [], [0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 6.4, 10, 10]

    async def note(seconds):
        pauses.append(seconds)
        assert len(dials) == len(pauses), "there is one dial before each pause"
        if len(pauses) == len(longest):
            raise asyncio.CancelledError

    def hang_up(reader, writer):
        dials.append(writer)
        writer.close()

    async def dial():
        async with (
            await asyncio.start_server(hang_up, "127.0.0.1", 0) as failing,
            new_session() as session,
        ):
            hub = HubAddress(url=f"https://127.0.0.1:{failing.sockets[0].getsockname()[1]}")
            client = HubClient(session, hub, SigningKey())
            await hub_links._dial(client, accept=pytest.fail, has_room=lambda: True)

    monkeypatch.setattr(hub_links, "asyncio", SimpleNamespace(sleep=note))
    with pytest.raises(asyncio.CancelledError):
        asyncio.run(dial())
    assert all(most / 2 <= pause <= most for pause, most in zip(pauses, longest, strict=True))


# Limits, between bare keys that speak to the relay by hand


@pytest.fixture
def limited(warm_host, tmp_path):
    def play(scene, **limits):
        with running_hub({"limits": limits}) as hub:
            master = Master.create("Study lead", tmp_path / "lead")
            founding = hub.parts.joining.founders_link(hub.person, COORDINATOR)
            at_hub = wait_for(ConsortiumAtHub.found(master, founding, NAME, "", ""))
            sites = [bare_site(at_hub, name) for name in "ab"]

            async def staged():
                async with (
                    client_of(hub, master.key) as far,
                    client_of(hub, sites[0].key) as a,
                    client_of(hub, sites[1].key) as b,
                ):

                    async def pair(number=0):
                        near = await (a, b)[number].open_link(WAIT_PATH)
                        link = await far.open_link(REACH_PATH + sites[number].card.relay_id)
                        assert (await asyncio.wait_for(next_message(near), 5)).data == GO
                        return link, near

                    pair.hub, pair.site = hub, a
                    await scene(pair)

            asyncio.run(staged())

    return play


async def is_ended(link, seconds=10):
    return (
        await asyncio.wait_for(next_message(link), seconds)
    ).type is not aiohttp.WSMsgType.BINARY


async def is_refused(pair, number):
    try:
        await pair(number)
    except SitefitError as error:
        return error.code == "rate"
    return False


def test_links_are_limited_for_each_site_and_each_master(limited):
    async def scene(pair):
        held = [await pair(0), await pair(0)]
        assert await is_refused(pair, 0)
        held.append(await pair(1))
        assert await is_refused(pair, 1)
        await held[0][0].close()
        assert await is_ended(held[0][1])
        assert not await is_refused(pair, 1)

        oldest, *_ = [await pair.site.open_link(WAIT_PATH) for _ in range(3)]
        assert await is_ended(oldest)

    limited(scene, links_per_site=2, links_per_master=3, waiting_links=2)


def test_a_masters_bytes_are_paced_and_have_a_daily_limit(limited):
    async def scene(pair):
        link, near = await pair()
        started, got = time.monotonic(), 0
        while True:
            await link.send_bytes(bytes(FRAME_BYTES))
            if await is_ended(near):
                break
            got += 1
        assert got == 8
        assert time.monotonic() - started >= 0.99  # the first MiB is the burst
        await asyncio.sleep(0)
        assert await is_refused(pair, 1)

    limited(scene, mib_per_second=1, mib_per_day=2)


def test_a_slow_upload_is_not_taken_for_a_dead_link(limited):
    """An answer to a ping would wait behind the data for longer than any heartbeat allows."""

    async def scene(pair):
        both, sent = Tunnels(), bytes(range(256)) * 9000
        (answers, writer), (reader, answering) = [
            await asyncio.open_connection(sock=both.open(each)) for each in await pair()
        ]
        writer.write(sent)
        assert await reader.readexactly(len(sent)) == sent
        answering.write(b"got it")
        assert await answers.read(6) == b"got it"
        await both.close()

    limited(scene, mib_per_second=0.06)


def test_heartbeats_are_data_since_some_proxies_drop_control_frames(limited, monkeypatch):
    monkeypatch.setattr(tunnels, "_HEARTBEAT_SECONDS", 0.05)

    async def scene(pair):
        assert (await (await pair.site.open_link(WAIT_PATH)).receive(5)).data == HEARTBEAT
        link, near = await pair(1)
        sent, send = [], near.send_str
        near.send_str = lambda text: sent.append(text) or send(text)
        beating = asyncio.create_task(tunnels.heartbeats(near))
        await asyncio.sleep(0.3)
        beating.cancel()
        await near.send_bytes(b"alive")
        assert set(sent) == {HEARTBEAT} and not await is_ended(link)

    limited(scene)


def test_a_huge_frame_a_text_or_a_long_silence_ends_a_link(limited):
    async def scene(pair):
        link, near = await pair()
        await link.send_bytes(bytes(3 * FRAME_BYTES))
        assert await is_ended(near, 1.5)
        link, near = await pair()
        await link.send_str(GO)
        assert await is_ended(near, 1.5)
        link, near = await pair()
        await near.send_bytes(b"alive")
        assert not await is_ended(link)
        assert await is_ended(link) and await is_ended(near)

    limited(scene, idle_seconds=2)


def test_strangers_can_neither_flood_the_hub_nor_crowd_a_member_out(limited):
    async def scene(pair):
        link, near = await pair()
        flooder = visitor(pair.hub, "127.0.0.9")
        statuses = [flooder.get("/healthz").status for _ in range(40)]
        assert statuses[:20] == [200] * 20 and 429 in statuses
        assert visitor(pair.hub, "127.0.0.10").get("/healthz").status == 200

        address = host_and_port(pair.hub.home.settings.listen_plain)
        silent = [await asyncio.open_connection(*address) for _ in range(12)]
        unfinished = b"POST /sign-in HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: 9\r\n\r\n"
        silent[-1][1].write(unfinished)
        ends = [asyncio.create_task(reader.read()) for reader, _ in silent]
        crowded_out, _ = await asyncio.wait(ends, timeout=2)
        assert 0 < len(crowded_out) < len(ends)
        assert await asyncio.wait_for(asyncio.gather(*ends), 10) == [b""] * len(ends)
        await link.send_bytes(b"still here")
        assert (await near.receive(5)).data == b"still here"

    limited(scene, requests_per_second=2, connections=8, header_seconds=3)
