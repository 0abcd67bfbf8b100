"""An act at the hub does what it says and no more, and reloading a page repeats none."""

import asyncio
import re
import secrets

import pytest

from hub.visitors import user, visitor
from sitefit._blocking import wait_for
from sitefit._cli import app
from sitefit._hubs import ConsortiumAtHub, all_joined
from sitefit._lab.hub import running_hub
from sitefit._master import Master
from sitefit_network.hub_client import call_once
from sitefit_protocol.errors import SetupError
from sitefit_protocol.hub import calls
from sitefit_protocol.hub.addresses import JoinLink
from sitefit_protocol.hub.consortia import Consortium
from support.hubs import bare_site, said_by


@pytest.fixture(scope="module")
def hub(warm_host):
    with running_hub() as started:
        yield started


class Group:
    """A new consortium, in which river is a member and has also been sent a second link."""

    def __init__(self, hub, folder):
        self.hub, self.lead = hub, user(hub)
        self.master = Master.create("Study lead", folder)
        self.founding = founding = hub.parts.joining.founders_link(hub.person, self.lead.name)
        name = f"Group {secrets.token_hex(3)}"
        self.at_hub = wait_for(ConsortiumAtHub.found(self.master, founding, name, "", ""))
        self.id, self.path = self.at_hub.joined.id, f"/consortia/{self.at_hub.joined.id}"
        self.river = bare_site(self.at_hub, "river")
        wait_for(self.at_hub.invite("river", "site", 1))

    def sites_and_links(self):
        found = self.hub.parts.registry.describe(self.id)
        return [each.card.name for each in found.sites], [each.name for each in found.invited]

    def press(self, button):
        """The button of that name in river's rows of the page."""
        forms = self.lead.get(self.path).html.split("<form ")
        (form,) = [each for each in forms if f'value="river">{button}<' in each]
        return self.lead.submit(re.search('action="(.*?)"', form)[1], {"name": "river"})

    def call(self, key, call, answer=Consortium):
        return asyncio.run(call_once(self.at_hub.joined.hub, key, call, answer))


@pytest.fixture
def group(hub, tmp_path):
    return Group(hub, tmp_path / "lead")


def test_a_founders_link_makes_only_one_consortium(group):
    with pytest.raises(SetupError, match=f"already used, to make {group.at_hub.joined.name}"):
        wait_for(ConsortiumAtHub.found(group.master, group.founding, "A second", "", ""))
    assert list(all_joined(group.master)) == [group.at_hub.joined.name]


def test_withdrawing_a_link_leaves_the_member_of_that_name(group):
    said = group.press("Withdraw now").text
    assert group.sites_and_links() == (["river"], [])
    assert "The link for river is withdrawn" in said
    log = group.lead.get("/log").text
    assert "withdrew the link for river" in log and "removed river" not in log


def test_removing_a_member_leaves_its_new_link_and_says_so(group):
    said = group.press("Remove now").text
    assert group.sites_and_links() == ([], ["river"])
    assert "An unused link for that name still works" in said


def test_a_member_that_leaves_does_not_cancel_its_new_link(group):
    group.call(group.river.key, calls.Leave(consortium=group.id), calls.Done)
    assert group.sites_and_links() == ([], ["river"])


def test_the_command_does_not_guess_between_a_member_and_a_link(group):
    with pytest.raises(SetupError, match="nothing was removed"):
        wait_for(group.at_hub.remove("river"))
    assert group.sites_and_links() == (["river"], ["river"])

    wait_for(group.at_hub.invite("east", "site", 1))
    wait_for(group.at_hub.remove("east"))
    assert group.sites_and_links() == (["river"], ["river"])


@pytest.mark.parametrize(
    ("kind", "left"), [("WithdrawLink", (["river"], [])), ("RemoveMember", ([], ["river"]))]
)
def test_only_a_coordinator_can_say_which_of_the_two_goes(group, kind, left):
    call = getattr(calls, kind)(consortium=group.id, name="river")
    with pytest.raises(SetupError, match="Only a coordinator"):
        group.call(group.river.key, call)
    group.call(group.master.key, call)
    with pytest.raises(SetupError, match=r"no unused link|No member"):
        group.call(group.master.key, call)
    assert group.sites_and_links() == left


@pytest.mark.parametrize(
    ("flag", "left"), [("--link", (["river"], [])), ("--member", ([], ["river"]))]
)
def test_the_command_can_be_told_which_of_the_two_goes(group, flag, left, monkeypatch):
    monkeypatch.setenv("SITEFIT_HOME", str(group.master.home))
    said_by(app, "consortium", "remove", group.at_hub.joined.name, "river", flag)
    assert group.sites_and_links() == left


@pytest.mark.parametrize("kind", ["invitation", "founder's link"])
def test_reloading_the_page_leaves_a_new_link_working(hub, group, kind):
    form = f"{group.path}/invite" if kind == "invitation" else "/consortia/link"
    shown = group.lead.submit(form, {"name": "east", "role": "site"}).value("link").split()[-1]
    reloaded = group.lead.reload()
    assert hub.parts.joining.invitation(JoinLink.parse(shown).ticket, "")["used_by"] == ""
    assert reloaded.status == 200 and shown not in reloaded.html


def test_a_new_link_is_shown_only_to_the_browser_that_made_it(hub, group):
    answer = group.lead.post(f"{group.path}/invite", {"name": "east", "role": "site"})
    assert "sitefit://" not in user(hub, "admin").get(answer.location).html
    assert "sitefit://" not in group.lead.get("/").html
    assert "sitefit://" in group.lead.get(answer.location).html


def test_a_request_to_join_is_filed_once(hub, group):
    group.lead.post(f"{group.path}/edit", {"question": "Does it work?", "listed": "yes"})
    hospital, public = visitor(hub, "127.0.0.6"), f"/listed/{group.id}"
    asked = {"hospital": "Eastern", "contact": "dpo@east.example"}
    assert "with the coordinator" in hospital.submit(public, asked).text
    assert hospital.reload().status == 200
    assert "with the coordinator" in hospital.submit(public, asked).text  # as after Back
    assert len(hub.parts.joining.requests(group.id)) == 1
    hospital.submit(public, asked | {"message": "We have 400 patients."})
    assert len(hub.parts.joining.requests(group.id)) == 2
