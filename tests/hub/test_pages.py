"""The hub's pages, on SQLite and on PostgreSQL."""

import re
import time

import msgspec
import pytest

from console.client import PASSWORD
from hub.visitors import user, visitor
from sitefit._blocking import wait_for
from sitefit._hubs import ConsortiumAtHub
from sitefit._lab.hub import COORDINATOR
from sitefit._lab.sites import consortium
from sitefit._master import Master
from sitefit_console.consortia import Consortia
from sitefit_hub.pages.routes import ROUTES
from sitefit_protocol.encoding import pack
from sitefit_protocol.hub import callers, calls
from sitefit_protocol.hub.addresses import CALLS_PATH, JoinLink
from sitefit_protocol.hub.consortia import PlanState
from support.hubs import at_a_hub, bare_site, refreshed
from support.operating import new_database
from support.postgres import postgres
from support.sites import approved, cox_study, run

MARKUP = '<script>alert("x")</script> 100% ? \' \u202e'
OPEN = {
    "/healthz",
    "/metrics",
    "/static/{file}",
    "/",
    "/listed",
    "/listed/{consortium}",
    "/sign-in",
    "/welcome/{token}",
}


@pytest.fixture(scope="module", params=["sqlite", "postgresql"])
def world(request, warm_host, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lead")
    if request.param == "sqlite":
        with at_a_hub(folder) as started:
            yield started
        return
    with postgres() as server:
        url = new_database(server).replace("+psycopg", "")
        with at_a_hub(folder, {"database": url}) as started:
            assert not started.hub.home.database_file.exists()
            yield started


def made(coordinator, name):
    return coordinator.post(
        "/consortia/new", {"name": name, "contact": "lead@example.org"}
    ).location


def test_each_route_needs_its_role_and_a_consortium_its_own_coordinator(world):
    stranger, other = visitor(world.hub), user(world.hub)
    for route in sorted(ROUTES, key=lambda route: route.path == "/sign-out"):
        pattern = re.sub(r":\[.*?\]\{.*?\}", "", route.path)
        if pattern in OPEN:
            continue
        path = pattern.format(consortium=world.at_hub.joined.id)
        asks = [
            each.get(path) if route.method == "GET" else each.post(path)
            for each in (stranger, other)
        ]
        assert asks[0].location.startswith("/sign-in"), path
        if path.startswith("/users") or "{consortium}" in pattern:
            assert asks[1].status == (403 if path.startswith("/users") else 404), path
    assert "north" in user(world.hub, "admin").get(f"/consortia/{world.at_hub.joined.id}").text
    assert user(world.hub).post("/consortia/link", {"form_token": "stale"}).status == 403
    assert stranger.get("/", {"Host": "rebound.example"}).status == 421


def test_accounts_are_as_strict_as_the_consoles(world):
    admin, newcomer = user(world.hub, "admin"), visitor(world.hub, "127.0.0.7")
    link = admin.submit("/users/add", {"name": "new.lead", "role": "coordinator"}).value("link")
    path = link.removeprefix(world.hub.home.settings.url)
    assert "12 to 256" in newcomer.choose_password(path, password="short").text
    page = newcomer.choose_password(path)
    assert all(each in page.headers["Set-Cookie"] for each in ("__Host-", "Secure", "HttpOnly"))
    assert newcomer.choose_password(path).status == 404
    assert PASSWORD not in repr(
        list(map(dict, world.hub.parts.store.select("SELECT * FROM users")))
    )

    guesser = visitor(world.hub, "127.0.0.8")
    assert [guesser.sign_in("new.lead", "a wrong password").status for _ in range(6)] == [
        403
    ] * 5 + [429]
    log = admin.get("/log").text
    assert "new.lead tried to sign in. Too many failed sign-ins" in log
    assert f"{admin.name} added the user new.lead. Role: coordinator" in log
    assert "added the user" not in newcomer.get("/log").text
    admin.post("/users/remove", {"name": "new.lead"})
    assert newcomer.get("/log").location.startswith("/sign-in")


def test_the_page_shows_members_plans_and_what_waits(world):
    admin, path = user(world.hub, "admin"), f"/consortia/{world.at_hub.joined.id}"
    north, river = world.parties.sites.values()
    study = approved(world.parties, cox_study("Not for the hub"))
    assert run(world.parties, study).to_dict()["n"] == 400
    river.steward.suspend(study.id)
    for site in (north, river):
        refreshed(site)
    admin.post(f"{path}/label", {"plan": study.id[:12], "label": "First paper"})
    river.stop("gateway")
    text = admin.get(path).text
    for said in (
        "north Site, through the hub steward@north.example Online Confirmed",
        "river has yet to come online",
        "river has yet to decide on First paper",
        "Approved north Suspended river",
    ):
        assert said in text
    assert "Not for the hub" not in text


def test_a_hospital_finds_a_listed_consortium_asks_and_joins(world):
    lead, hospital = user(world.hub), visitor(world.hub, "127.0.0.6")
    path = made(lead, "Open group")
    public = path.replace("consortia", "listed")
    assert hospital.get(public).status == 404 and "Open group" not in hospital.get("/listed").text
    about = {"question": MARKUP, "variables": "age\r\nstage", "contact": "lead@example.org"}
    lead.post(f"{path}/edit", about | {"listed": "yes"})
    assert hospital.get("/").location == "/listed"
    page = hospital.get(public)
    assert "age stage" in page.text and "lead@example.org" not in page.text

    asked = {"hospital": "Eastern <b>", "contact": "dpo@east.example", "message": MARKUP}
    assert "control character" in hospital.post(public, asked | {"message": "a\0b"}).text
    assert "with the coordinator" in hospital.submit(public, asked).text
    page = lead.get(path)
    assert "has yet to answer a request to join" in page.text
    for shown in (page, hospital.get("/listed"), lead.get("/log")):
        assert not re.search("<script>alert|<b>", shown.html)
        assert "\u202e" not in re.sub("<textarea.*?</textarea>", "", shown.html)

    answer = {"request": page.value("request"), "name": asked["hospital"], "role": "site"}
    link = JoinLink.parse(lead.submit(f"{path}/invite", answer).value("link"))
    with consortium(["east"], world.hub.direct_site) as lab:
        Consortia(lab.sites["east"].steward).join(link, "dpo@east.example")
    text = lead.get(path).text
    assert (
        "(east) Site, reached directly dpo@east.example Online" in text
        and "Requests to" not in text
    )
    assert [hospital.submit(public, asked).status for _ in range(4)] == [200] * 3 + [429]

    assert lead.post(f"{path}/delete", {"typed": "open"}).status == 422
    lead.post(f"{path}/delete", {"typed": "Open group"})
    assert hospital.get(public).status == 404


ODD = ["", " ", "a\0b", "%s ? ';--", "é" * 201, "0" * 64, -1, 1e300, float("nan"), None, [], {}]


def test_no_odd_value_in_a_call_or_a_form_is_a_fault(world, tmp_path):
    master, hub, lead = Master.create("Odd", tmp_path / "odd"), world.hub, user(world.hub)
    founding = hub.parts.joining.founders_link(hub.person, lead.name)
    at_hub = wait_for(ConsortiumAtHub.found(master, founding, "Odd group", "", ""))
    site, its = bare_site(at_hub, "odd site"), {"consortium": at_hub.joined.id}
    state = PlanState(id="0" * 12, master="", state="pending")
    statuses = []
    for number, odd in enumerate(ODD):
        caller = visitor(hub, f"127.0.1.{number + 1}")
        ticket = wait_for(at_hub.invite("again", "coordinator", 1)).ticket
        founder = hub.parts.joining.founders_link(hub.person, COORDINATOR).ticket
        for key, call in (
            (master.key, calls.Join(ticket=ticket, card=master.card, contact="", proof="")),
            (
                master.key,
                calls.Found(
                    ticket=founder, name=f"n{number}", question="", card=master.card, contact=""
                ),
            ),
            (master.key, calls.Invite(**its, digest="1", name="x", role="site", days=1)),
            (master.key, calls.Remove(**its, name="x")),
            (site.key, calls.Report(**its, card=site.card, confirmed="", plans=(state, state))),
        ):
            for name in call.__struct_fields__:
                body = pack(msgspec.to_builtins(call) | {name: odd})
                signed = callers.sign(key, hub.home.settings.url + CALLS_PATH, body, time.time())
                statuses.append(
                    caller.request("POST", CALLS_PATH, body, {callers.CALLER_HEADER: signed}).status
                )
        fields = (
            "name",
            "role",
            "days",
            "request",
            "question",
            "plan",
            "label",
            "contact",
            "typed",
        )
        caller.cookies, usual = lead.cookies, {"name": "x", "role": "site", "plan": state.id}
        for act in ("invite", "decline", "remove", "withdraw", "edit", "label"):
            for name in fields:
                statuses.append(
                    caller.post(f"/consortia/{its['consortium']}/{act}", usual | {name: odd}).status
                )
        statuses += [caller.sign_in(odd, "x").status, caller.get("/log", actor=odd).status]
    assert max(statuses) < 500 and {200, 303, 400, 422} <= set(statuses)
    assert lead.get(f"/consortia/{its['consortium']}").status == 200


def test_metrics_are_for_listed_networks_only(world):
    assert visitor(world.hub, "127.0.0.9").get("/healthz").text == '{"ok": true}'
    assert visitor(world.hub, "127.0.0.9").get("/metrics").status == 403
    assert visitor(world.hub).get("/metrics", {"X-Forwarded-For": "192.0.2.1"}).status == 403
    text = visitor(world.hub).get("/metrics").html
    assert (
        re.search(r"^sitefit_hub_sites_linked [12]\.0$", text, re.MULTILINE) and "north" not in text
    )
