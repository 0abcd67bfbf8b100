"""The hub is trusted with nothing but staying up."""

import struct
from types import SimpleNamespace

import pytest
from aiohttp import web
from msgspec.structs import replace

import sitefit
from console.client import signed_in
from hub.dishonest import dishonest_hub
from sitefit._blocking import wait_for
from sitefit._cli import app as investigator
from sitefit._hubs import ConsortiumAtHub
from sitefit._lab.hub import COORDINATOR
from sitefit._lab.sites import Consortium, consortium
from sitefit._link import SiteLink
from sitefit._master import Master
from sitefit._standing import propose
from sitefit_console.consortia import Consortia
from sitefit_hub.relay import Relay
from sitefit_protocol import tokens
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_runtime.calls import Terms
from support.hubs import NAME, hello, refreshed, said_by, sites_at
from support.plans import cox, plan
from support.sites import add_patients, approved, cox_study, run
from support.wire import eventually

TITLE = "Quetzalcoatl after surgery"


@pytest.fixture
def scene(warm_host, tmp_path, monkeypatch):
    """Nobody has joined yet."""
    with (
        dishonest_hub(warm_host, tmp_path, monkeypatch) as hub,
        sites_at(hub.lab, tmp_path / "master-home") as parties,
    ):
        add_patients(parties)
        yield SimpleNamespace(hub=hub, parties=parties, master=parties.master, **parties.sites)


@pytest.fixture
def world(scene):
    scene.at_hub = scene.hub.lab.gather(scene.parties, NAME)
    return scene


def flags_at(site):
    site.start("console")
    return signed_in(site, "steward").get("/flags").text


def denials(site):
    return [row.reason for row in site.steward.log.rows() if row.decision == "denied"]


def with_pin_swapped(hub):
    return lambda members: [
        replace(m, card=replace(m.card, tls_pin=hub.pin)) if m.card.name == "north" else m
        for m in members
    ]


def test_what_it_records_holds_no_token_study_text_or_result(world, monkeypatch):
    issued, replies, issue, read = [], [], tokens.issue, SiteLink._read

    async def recording(link, response):
        replies.append(await read(link, response))
        return replies[-1]

    monkeypatch.setattr(
        tokens, "issue", lambda *claims: issued.append(issue(*claims)) or issued[-1]
    )
    monkeypatch.setattr(SiteLink, "_read", recording)
    study = approved(world.parties, plan({"adjusted": cox("age + treated")}, title=TITLE))
    coefficients = run(world.parties, study)["adjusted"].to_dict()["coef"]
    assert [plan.states for plan in refreshed(world.north).plans] == [{"north": "approved"}]

    stored = [path.read_bytes() for path in world.hub.lab.home.root.iterdir()]
    record = b"".join([*world.hub.seen, *stored])
    assert sum(map(len, world.hub.seen)) > sum(map(len, replies)) and len(issued) > 20
    assert b"steward@north.example" in record and study.id[:12].encode() in record
    secrets = [TITLE, "adjusted", "Surv(time", "treated", "Bearer", "/v1/sealed", study.id]
    secrets += [token[-40:] for token in issued] + [repr(each)[:12] for each in coefficients]
    hidden = [each.encode() for each in secrets] + [
        reply[-16:] for reply in replies if len(reply) > 60
    ]
    hidden += [struct.pack(order, each) for each in coefficients for order in ("<d", ">d")]
    assert [each for each in hidden if each in record] == []


def test_posing_as_a_site_hears_nothing(world):
    study = world.parties.bind(cox_study(TITLE))
    world.hub.is_posing = True
    errors = [each.error for each in wait_for(propose(study, world.master))]
    assert [error.code for error in errors] == ["certificate"] * 2
    assert "its hub is posing as it" in str(errors[0])
    assert world.hub.overheard == []


def test_a_swapped_key_is_noticed_by_everyone_and_is_used_by_nobody(world):
    agreed = world.at_hub.joined.roster
    world.hub.with_members(with_pin_swapped(world.hub))
    with pytest.raises(SetupError, match="not confirmed: north"):
        wait_for(world.at_hub.roster())
    with pytest.raises(SetupError, match="another fingerprint"):
        wait_for(world.at_hub.roster(agreed.fingerprint))
    with pytest.raises(SetupError, match="passing another key off as yours"):
        refreshed(world.north)
    assert "A hub may be tampering" in flags_at(world.north)
    forged = refreshed(world.river).roster
    in_force, offered = world.river.steward.rosters()
    assert (in_force.roster, offered.confirmed_at) == (agreed, None)
    assert [(c.name, what) for c, what in forged.changes_since(agreed) if what] == [
        ("north", "New TLS key")
    ]
    assert ConsortiumAtHub(world.master, NAME).joined.roster == agreed

    # The control: an investigator who takes the fingerprint from the hub itself is overheard.
    study, world.hub.is_posing = plan({"a": cox("age")}, title=TITLE), True
    for card in wait_for(world.at_hub.roster(forged.fingerprint)).members:
        study = study._with_site(world.master.card, card)
    wait_for(propose(study, world.master))
    assert all(each in b"".join(world.hub.overheard) for each in (b"Bearer ", TITLE.encode()))


def test_a_key_that_is_swapped_from_the_start_lacks_its_links_proof(scene):
    lab = scene.hub.lab
    founding = lab.parts.joining.founders_link(lab.person, COORDINATOR)
    at_hub = wait_for(ConsortiumAtHub.found(scene.master, founding, NAME, "", ""))
    link = wait_for(at_hub.invite("north", "site", 1))
    Consortia(scene.north.steward).join(link, "")
    assert link.secret.encode() not in b"".join(scene.hub.seen)

    scene.hub.with_members(with_pin_swapped(scene.hub))
    with pytest.raises(SetupError, match="not confirmed: north"):
        wait_for(at_hub.roster())
    scene.hub.with_members(list)
    assert wait_for(at_hub.roster()).members == (scene.north.card,)


def test_a_hospital_that_it_leaves_out_is_missed(world, tmp_path):
    world.hub.with_members(lambda members: [m for m in members if m.card.name != "river"])
    with pytest.raises(SetupError, match="not confirmed: river"):
        wait_for(world.at_hub.roster())

    world.hub.with_members(list)
    wait_for(world.at_hub.remove("river"))
    wait_for(world.at_hub.invite("valley", "site", 1))
    cox_study().save(file := tmp_path / "study.toml")
    assert "not yet in: valley" in said_by(investigator, "add-site", file, "--consortium", NAME)
    assert sitefit.Study.load(file).sites == ("north",)


def test_members_that_it_adds_are_shown_and_get_nothing(world, tmp_path):
    lab, about = world.hub.lab, world.hub.lab.parts.registry.row(world.at_hub.joined.id)
    intruder = Master.create("Intruder", tmp_path / "intruder")
    theirs = wait_for(
        ConsortiumAtHub.join(
            intruder, lab.parts.joining.new_link(lab.person, about, "x", "investigator", 1), ""
        )
    )
    with consortium(["planted"], lab.relayed_site, world.master) as planted:
        link = lab.parts.joining.new_link(lab.person, about, "planted", "site", 1)
        forged = Consortia(planted.sites["planted"].steward).join(link, "").roster
        wait_for(theirs.roster(forged.fingerprint))

        with pytest.raises(SetupError, match="not confirmed: Intruder, planted"):
            wait_for(world.at_hub.roster())
        world.north.start("console")
        steward = signed_in(world.north, "steward")
        page = steward.get("/consortia").text
        assert "Changed: not confirmed" in page and page.count(" New ") == 2
        assert "A roster awaits confirming" in steward.get("/flags").text

        assert hello(intruder, world.north) == "unregistered"
        assert denials(world.north) == ["unknown-master"]
        wider = Consortium(world.master, [world.north, world.river, *planted.sites.values()])
        study = wider.bind(plan({"a": cox("age")}))
        wait_for(propose(study, world.master))
        with pytest.raises(SitefitError, match="roster"):
            world.north.steward.approve(study.id, Terms(source="data"))


def test_replayed_bytes_are_not_answered_and_raise_a_flag(world):
    run(world.parties, approved(world.parties, cox_study()))
    links = [link for link in world.hub.to_sites if link.site == world.north.card.relay_id]
    head = world.north.steward.log.head().seq
    world.hub.replay(max(links, key=lambda link: len(world.hub.to_sites[link])))
    rows = eventually(lambda: list(world.north.steward.log.rows(head)))
    assert [(row.decision, row.reason) for row in rows] == [("denied", "altered")]
    assert "altered or replayed" in flags_at(world.north)


CHEATS = {
    "flip": lambda data: data[:-1] + bytes([data[-1] ^ 1]),
    "repeat": lambda data: data + data,
}


@pytest.mark.parametrize("cheat", CHEATS)
def test_altered_bytes_give_no_wrong_number_and_are_noticed_at_the_end_that_gets_them(world, cheat):
    parties = world.parties
    right = run(parties, approved(parties, cox_study("Undisturbed"))).to_dict()["coef"]

    def once_in_round_two(towards_site):
        def alter(data, is_to_site):
            if is_to_site != towards_site:
                return data
            world.hub.alter = lambda data, _: data
            return CHEATS[cheat](data)

        def arm(event):
            if (event.kind, event.round) == ("round-done", 2):
                world.hub.alter = alter

        return arm

    found = run(parties, approved(parties, cox_study("To a site")), once_in_round_two(True))
    assert found.to_dict()["coef"] == right
    assert eventually(lambda: denials(world.north) + denials(world.river)) == ["altered"]

    study = approved(parties, cox_study("To the master"))
    with pytest.raises(sitefit.ProtocolError, match="altered or replayed"):
        run(parties, study, once_in_round_two(False))
    assert run(parties, study).to_dict()["coef"] == right


def test_it_cannot_send_a_site_to_another_address(world, monkeypatch):
    async def redirect(relay, request, site):
        asked.append(site)
        return web.Response(status=307, headers={"Location": "/hub/v1/reach/" + "f" * 32})

    asked = []
    monkeypatch.setattr(Relay, "wait", redirect)
    world.hub.loop.call_soon_threadsafe(world.hub.running.relay.end_all)
    eventually(lambda: len(asked) > 4)
    assert world.hub.running.refusals["unsigned"] == 0  # as one that was followed would be
