"""Joining by link, and the roster, through the commands that people use."""

import asyncio
import re

import pytest
from msgspec.structs import replace

import sitefit
from console.client import Client, metric, signed_in
from sitefit._blocking import wait_for
from sitefit._cli import app as investigator
from sitefit._hubs import ConsortiumAtHub
from sitefit._lab.hub import running_hub
from sitefit._lab.sites import Consortium, consortium
from sitefit._master import Master
from sitefit_admin import keys
from sitefit_console.consortia import Consortia
from sitefit_hub.cli import app as hub_command
from sitefit_network.hub_client import call_once
from sitefit_protocol.errors import SetupError
from sitefit_protocol.hub import calls
from sitefit_protocol.hub.addresses import HubAddress, JoinLink
from sitefit_protocol.hub.consortia import Consortium as Described
from sitefit_runtime.calls import Terms
from support.hubs import NAME, bare_site, hello, refreshed, said_by
from support.operating import site_command, stop
from support.plans import cox, plan
from support.sites import add_patients, approved, cox_study, proposed
from support.wire import eventually


def links_in(said):
    return re.findall(r"sitefit://\S+", said)


def test_from_a_new_user_to_a_result_with_no_card_and_one_fingerprint(warm_host, tmp_path):
    Master.create("Study lead")
    with running_hub() as hub, consortium(["north", "river"], hub.relayed_site) as lab:
        for site in lab.sites.values():
            site.steward.revoke_master("Study lead")  # the lab's own, which has another key
        (founding,) = links_in(said_by(hub_command, "--home", hub.home.root, "user", "add", "lead"))
        about = ("--question", "Does it help?", "--contact", "lead@example.org")
        said_by(investigator, "consortium", "new", "Bladder group", "--hub", founding, *about)
        links = links_in(said_by(investigator, "consortium", "invite", "Bladder group", *lab.sites))
        assert "north has yet to use its link" in said_by(
            investigator, "consortium", "show", "Bladder group"
        )

        for site, link in zip(lab.sites.values(), links, strict=True):
            read = site_command(site.home, "consortium", "join", link, "--read")
            assert "lead@example.org" in read and "Does it help?" in read
            assert not Consortia(site.steward).joined()
            site_command(
                site.home, "consortium", "join", link, "--contact", f"dpo@{site.name}.example"
            )
        shown = said_by(investigator, "consortium", "show", "Bladder group")
        assert "dpo@river.example" in shown and "north has yet to confirm the roster" in shown
        fingerprint = re.search(r"Fingerprint: (.*)", shown)[1]

        plan({"model": cox("age")}).save(file := tmp_path / "plan.toml")
        said_by(investigator, "add-site", file, "--consortium", "Bladder group")
        assert "does not know this master" in said_by(investigator, "propose", file, ok=False)
        for site in lab.sites.values():
            assert fingerprint in site_command(site.home, "consortium", "list")
            site_command(site.home, "consortium", "confirm", fingerprint)
            assert "in touch with Bladder group" in site_command(site.home, "doctor", ok=None)
        said_by(investigator, "propose", file)
        add_patients(lab)
        study = sitefit.Study.load(file)
        lab.at_each_site(lambda site: site.steward.approve(study.id, Terms(source="data")))
        assert sitefit.run(study)["model"].to_dict()["n"] == 400

        secret = JoinLink.parse(links[0]).secret
        assert secret not in repr(list(lab.sites["north"].steward.log.rows()))
        assert secret.encode() not in hub.home.database_file.read_bytes()


def test_a_link_works_once_expires_and_can_be_withdrawn(world):
    at_hub, hub = world.at_hub, world.hub
    with consortium(["east", "west"], hub.relayed_site) as lab:
        east, west = (Consortia(site.steward) for site in lab.sites.values())
        used, withdrawn, replaced, _, expired = (
            wait_for(at_hub.invite(name, "site", 1)) for name in ("east", "b", "c", "c", "d")
        )
        east.join(used, "")
        east.join(used, "")  # as after an answer that was lost
        wait_for(at_hub.remove("b"))
        hub.parts.store.change("UPDATE invitations SET expires = expires - 86401 WHERE name = 'd'")
        for link in (used, withdrawn, replaced, expired, JoinLink.new(used.hub)):
            with pytest.raises(SetupError, match="already used, was withdrawn, or has expired"):
                west.join(link, "")

        wait_for(at_hub.remove("east"))
        with pytest.raises(SetupError, match="already used"):
            east.join(used, "")
        with pytest.raises(SetupError, match="for an investigator"):
            west.join(wait_for(at_hub.invite("e", "investigator", 1)), "")
        with pytest.raises(SetupError, match="for a site"):
            wait_for(
                ConsortiumAtHub.join(
                    world.parties.master, wait_for(at_hub.invite("f", "site", 1)), ""
                )
            )
        with pytest.raises(SetupError, match="up to 90 days"):
            wait_for(at_hub.invite("g", "site", 91))
    with pytest.raises(SetupError, match="another member has that name"):
        bare_site(at_hub, "NORTH")


def test_a_site_contacts_only_the_hubs_that_it_has_listed(world, site):
    link = wait_for(world.at_hub.invite("other", "site", 1))
    said = site_command(site.home, "consortium", "join", link.text, ok=False)
    assert "may not contact the hub" in said and "`hubs`" in said


@pytest.mark.parametrize("pin", ["", "sha256:" + "5f" * 32])
def test_a_link_survives_mail_and_nothing_else_passes_for_one(pin):
    link = JoinLink.new(HubAddress(url="https://hub.example.org", pin=pin))
    text = link.text
    for mailed in (
        text,
        f" <{text}>\r\n",
        f"{text[:30]}\n {text[30:]}.",
        text.replace(".org", ".ORG:443"),
    ):
        assert JoinLink.parse(mailed) == link
    for broken in (
        "",
        text[:-1],
        text + "x",
        text.replace("sitefit:", "https:"),
        text.replace("//", "//a@"),
        "x" * 10**6,
    ):
        with pytest.raises(SetupError, match="not a whole invitation link"):
            JoinLink.parse(broken)


def test_a_changed_roster_is_a_difference_and_lets_investigators_in_and_out(world, tmp_path):
    north, lead = world.parties.sites["north"], world.parties.master
    consortia, second = Consortia(north.steward), Master.create("Second", tmp_path / "second")
    north.steward.add_master(lead.card, ["192.0.2.0/24"])
    theirs = wait_for(
        ConsortiumAtHub.join(second, wait_for(world.at_hub.invite("Second", "investigator", 1)), "")
    )
    with pytest.raises(SetupError, match="not confirmed"):
        wait_for(theirs.roster())
    with pytest.raises(SetupError, match="Only a coordinator"):
        wait_for(theirs.invite("friend", "site", 1))
    with pytest.raises(SetupError, match="Only a coordinator"):
        wait_for(theirs.remove("north"))

    assert re.search(
        r"Second \(investigator\).* New", site_command(north.home, "consortium", "list")
    )
    fingerprint = refreshed(north).roster.fingerprint
    wait_for(theirs.roster(fingerprint))
    assert hello(second, north) == "unregistered"
    consortia.confirm(fingerprint)
    assert (hello(second, north), hello(lead, north)) == ("ok", "address")

    wait_for(world.at_hub.remove("Second"))
    assert re.search(
        r"Second \(investigator\).* Gone", site_command(north.home, "consortium", "list")
    )
    consortia.confirm(refreshed(north).roster.fingerprint)
    wait_for(
        ConsortiumAtHub.join(second, wait_for(world.at_hub.invite("Second", "investigator", 1)), "")
    )
    consortia.confirm(refreshed(north).roster.fingerprint)
    assert hello(second, north) == "ok"  # since it was only a roster that had shut them out
    north.steward.revoke_master(second.card.id)
    consortia.confirm(refreshed(north).roster.fingerprint)
    assert hello(second, north) == "unregistered"  # a steward's revocation is a steward's to lift

    north.steward.add_master(second.card)
    consortia.leave(NAME)
    assert {m.name: m.revoked for m in north.steward.masters()} == {
        "Second": True,  # whom only the roster had let in
        "Study lead": False,
    }
    assert north.steward.rosters() == []
    assert [each.card.name for each in wait_for(world.at_hub.look())[0].sites] == ["river"]


def test_leaving_revokes_the_investigators_that_the_roster_let_in(world, tmp_path):
    north, second = world.parties.sites["north"], Master.create("Second", tmp_path / "second")
    wait_for(
        ConsortiumAtHub.join(second, wait_for(world.at_hub.invite("Second", "investigator", 1)), "")
    )
    Consortia(north.steward).confirm(refreshed(north).roster.fingerprint)
    site_command(north.home, "consortium", "leave", NAME)
    assert {m.name: m.revoked for m in north.steward.masters()} == {
        "Second": True,
        "Study lead": False,
    }


def test_a_new_tls_key_is_a_change_to_the_roster_and_keeps_approvals(world, tmp_path):
    north, river = world.parties.sites.values()
    approved(world.parties, cox_study()).save(file := tmp_path / "study.toml")
    stop(north)
    keys.rotate_tls_key(north.home, "IT")
    for part in ("worker", "gateway"):
        north.start(part)
    refreshed(north)
    assert "New TLS key" in site_command(river.home, "consortium", "list")
    adding = ("add-site", file, "--consortium", NAME)
    assert "not confirmed: north" in said_by(investigator, *adding, ok=False)
    said_by(investigator, *adding, "--fingerprint", refreshed(river).roster.fingerprint)
    assert sitefit.run(sitefit.Study.load(file)).to_dict()["n"] == 400


def test_a_member_speaks_only_for_itself(world):
    north, river = world.parties.sites.values()
    joined = Consortia(north.steward).joined()[NAME]
    report = Consortia(north.steward).report_for(joined)

    def refusal(key, call):
        with pytest.raises(SetupError) as refused:
            asyncio.run(call_once(joined.hub, key, call, Described))
        return refused.value.code

    assert refusal(river.steward.log.key, report) == "forbidden"
    assert (
        refusal(north.steward.log.key, calls.Remove(consortium=joined.consortium, name="river"))
        == "forbidden"
    )
    assert (
        refusal(Master.temporary("x").key, calls.Look(consortium=joined.consortium)) == "not-member"
    )
    assert refusal(north.steward.log.key, replace(report, version=2)) == "version"


def test_the_console_tells_the_hub_of_the_consortiums_plans_and_no_others(world):
    north = world.parties.sites["north"]
    north.start("console")
    with consortium(["outsider"], master=world.parties.master) as other:
        proposed(
            Consortium(world.parties.master, [north, *other.sites.values()]), cox_study("Private")
        )
    study = proposed(world.parties, cox_study("Shared"))

    def states():
        return {each.id: each.states for each in wait_for(world.at_hub.look())[0].plans}

    assert eventually(states) == {study.id[:12]: {"north": "pending"}}
    page = signed_in(north, "auditor").get("/consortia").text
    assert f"north has yet to decide on plan {study.id[:12]}" in page and "Shared" in page
    north.steward.reject(study.id, "No")
    eventually(lambda: states() == {study.id[:12]: {"north": "rejected"}})

    assert metric(Client(north.home), "sitefit_consortia_out_of_touch") == 0
    world.hub.stop("hub")
    page = signed_in(north, "steward").get("/consortia")
    assert page.status == 200 and "no route to the hub" in page.text and "Confirmed" in page.text
    assert metric(Client(north.home), "sitefit_consortia_out_of_touch") == 1
