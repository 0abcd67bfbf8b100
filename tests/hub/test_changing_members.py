"""What each party sees when members come and go, or the hub is away."""

import os
import signal
import time

import msgspec

from console.client import signed_in
from hub.visitors import user
from sitefit import _standing
from sitefit._blocking import wait_for
from sitefit._hubs import ConsortiumAtHub
from sitefit_console.consortia import Consortia
from sitefit_hub.backup import back_up, restore
from sitefit_hub.events import latest_restore
from sitefit_hub.home import HubHome
from sitefit_hub.hub import Hub
from sitefit_network.hub_client import call_once
from sitefit_protocol.hub import calls
from sitefit_protocol.hub.consortia import Consortium
from support.hubs import NAME, at_a_hub, hello, refreshed
from support.sites import approved, cox_study


def members(world):
    return [each.title for each in wait_for(world.at_hub.describe()).sites]


def rejoin(world, site, invited_as=""):
    consortia = Consortia(site.steward)
    link = wait_for(world.at_hub.invite(invited_as or site.name, "site", 1))
    consortia.confirm(consortia.join(link, "steward@example.org").roster.fingerprint)


def test_a_site_that_leaves_while_the_hub_is_down_is_taken_off_later(world):
    river = world.parties.sites["river"]
    world.hub.stop("hub")
    Consortia(river.steward).leave(NAME)
    assert [each.name for each in Consortia(river.steward).leaving()] == [NAME]
    world.hub.start("hub")
    assert members(world) == ["north", "river"]
    Consortia(river.steward).tell_hubs_of_leaving()
    assert members(world) == ["north"] and not Consortia(river.steward).leaving()


def test_rejoining_lets_in_only_the_investigators_that_leaving_shut_out(world):
    river, lead = world.parties.sites["river"], world.parties.master.card
    (membership,) = Consortia(river.steward).joined().values()
    # The lab registers its master by hand. This makes it one that only the roster let in.
    admitted = msgspec.structs.replace(membership, admitted=(lead.id,))
    Consortia(river.steward)._memberships.save(admitted)

    def is_revoked():
        return river.steward.masters()[0].revoked

    Consortia(river.steward).leave(NAME)
    assert is_revoked()
    rejoin(world, river)
    assert not is_revoked()
    river.steward.revoke_master(lead.id)
    Consortia(river.steward).leave(NAME)
    rejoin(world, river)
    assert is_revoked()


def test_a_member_keeps_its_name_and_a_coordinator_the_role(world):
    rejoin(world, world.parties.sites["river"], invited_as="River Hospital")
    assert members(world) == ["north", "River Hospital (river)"]
    link = wait_for(world.at_hub.invite("Study lead", "investigator", 1))
    again = wait_for(ConsortiumAtHub.join(world.parties.master, link, "new@example.org"))
    (lead,) = wait_for(again.describe()).investigators
    assert (lead.role, lead.contact) == ("coordinator", "new@example.org")

    # An earlier release asks in the old way, and would refuse a field that it does not know.
    look, key = calls.Look(consortium=again.joined.id), world.parties.master.key
    plain = wait_for(call_once(again.joined.hub, key, look, Consortium))
    assert b"invited_as" not in msgspec.json.encode(plain)
    wait_for(again.remove("River Hospital"))
    assert members(world) == ["north"]


def test_a_site_that_missed_a_proposal_is_awaited_and_a_stalled_plan_stays(world):
    (north, river), master = world.parties.sites.values(), world.parties.master
    admin, path = user(world.hub, "admin"), f"/consortia/{world.at_hub.joined.id}"
    study = cox_study()._with_site(master.card, north.card)._with_site(master.card, river.card)
    river.stop("gateway")
    wait_for(_standing.propose(study, master))
    refreshed(north)
    assert f"river has yet to receive plan {study.id[:12]}" in admin.get(path).text

    wait_for(world.at_hub.remove("river"))
    Consortia(north.steward).confirm(refreshed(north).roster.fingerprint)
    assert refreshed(north).plans[0].departed == ("river",)
    assert "Stalled river left the consortium" in admin.get(path).text
    admin.post(f"{path}/forget-plan", {"plan": study.id[:12]})
    assert "Stalled" not in admin.get(path).text


def test_the_investigator_is_told_who_left_however_the_site_is_reached(warm_host, tmp_path):
    with at_a_hub(tmp_path / "lead", relayed=("north", "river"), direct=("valley",)) as world:
        study, master = approved(world.parties, cox_study()), world.parties.master
        north, river, valley = world.parties.sites.values()
        for site in (river, valley):
            Consortia(site.steward).leave(NAME)
        valley.steward.revoke_master(master.card.id)
        for _ in ("before the new roster is confirmed", "after"):
            standings = wait_for(_standing.status(study, master))
            assert [each.error and each.error.code for each in standings[1:]] == ["departed"] * 2
            assert f"It has left the consortium {NAME}" in standings[1].note
            wait_for(world.at_hub.roster(refreshed(north).roster.fingerprint))
        assert hello(master, north) == "ok"


def test_the_console_says_that_it_was_removed_and_does_not_wait_for_a_hanging_hub(world):
    river = world.parties.sites["river"]
    river.start("console")
    steward = signed_in(river, "steward")
    wait_for(world.at_hub.remove("river"))
    deadline = time.monotonic() + 30
    while "No longer a member" not in (text := steward.get("/consortia").text):
        assert time.monotonic() < deadline
    assert f"{NAME} Confirmed" not in text
    os.kill(world.hub.pids["hub"], signal.SIGSTOP)
    try:
        assert "A hub is slow to answer" in steward.get("/consortia").text
    finally:
        os.kill(world.hub.pids["hub"], signal.SIGCONT)


def test_a_restored_hub_says_that_later_members_are_missing(world, tmp_path):
    passphrase = "a passphrase for this test"
    back_up(world.hub.parts, tmp_path / "hub.backup", passphrase, "IT")
    assert not latest_restore(world.hub.parts.store)
    restore(tmp_path / "restored", tmp_path / "hub.backup", passphrase, None, "IT")
    made = latest_restore(Hub(HubHome(tmp_path / "restored")).store)
    world.hub.person.note("hub.restore", backup_made=made)
    text = user(world.hub, "admin").get(f"/consortia/{world.at_hub.joined.id}").text
    assert made and f"restored from a backup of {made}. Whoever joined after that" in text
