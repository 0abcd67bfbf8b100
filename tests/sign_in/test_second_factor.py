"""Codes, recovery codes and the setting that requires them, at a real console and a real hub."""

import re
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from console.client import PASSWORD
from sign_in.places import ENROL, code, codes_in, enrol, is_signed_in, key_in, made
from sitefit_console.routes import ROUTES as CONSOLE_ROUTES
from sitefit_hub.pages.routes import ROUTES as HUB_ROUTES
from sitefit_web.signed_in import totp
from sitefit_web.signed_in.dispatch import NO_SESSION
from sitefit_web.signed_in.waiting import Waiting

# The hub runs the same code, so it gets only the tests that its own parts bear on.
at_both = pytest.mark.parametrize("place", ["console", "hub"], indirect=True)


@pytest.fixture(scope="module")
def places(warm_host):
    with made("console", warm_host) as console, made("hub", warm_host) as hub:
        for each in (console, hub):
            each.restart()
        yield {"console": console, "hub": hub}


@pytest.fixture
def place(request, places):
    return places[getattr(request, "param", "console")]


@pytest.fixture
def user(place):
    client = place.user()
    assert enrol(client, PASSWORD).status == 200
    return client


def halfway(place, user):
    client = place.client()
    assert client.sign_in(user.name).location.startswith("/sign-in/code")
    return client


def give(client, typed):
    return client.post("/sign-in/code", {"code": typed}).status


def test_codes_are_the_rfcs_and_hold_one_step_either_way(monkeypatch):
    key = "GEZDGNBVGY3TQOJQGEZDGNBVGY3TQOJQ"  # RFC 6238, appendix B
    for late, step in [(-60, None), (-30, 41152263), (0, 41152263), (30, 41152263), (60, None)]:
        monkeypatch.setattr(time, "time", lambda late=late: 1234567890 + late)
        assert totp.step_of(key, "005 924") == step


def test_the_qr_codes_link_has_one_label_whatever_the_site_is_called():
    link = totp.app_link("A" * 32, "lead", "North: a/b")
    assert link.startswith("otpauth://totp/sitefit:lead%20at%20North%20%20a%20b?")
    assert f"secret={'A' * 32}&" in link and "issuer=sitefit&" in link


def test_a_step_that_was_begun_lapses(monkeypatch):
    waiting, now = Waiting(minutes=5), time.time()
    waiting.put("cookie", "value")
    assert waiting.get("cookie") == "value"
    monkeypatch.setattr(time, "time", lambda: now + 301)
    assert waiting.get("cookie") is waiting.take("cookie") is None


def test_enrolment_needs_a_code_and_the_password_and_ends_other_sessions(place):
    client, elsewhere = place.user(), place.client()
    elsewhere.sign_in(client.name)
    key = key_in(client.get(ENROL))
    wrong = client.post(ENROL, {"new_code": code(key, 5), "current": PASSWORD})
    assert wrong.status == 422 and key_in(wrong) == key
    assert enrol(client, "not the password").status == 403
    assert not place.accounts.get(client.name).has_second_factor

    enrol(client, PASSWORD)
    assert len(set(client.codes)) == 10 and is_signed_in(client) and not is_signed_in(elsewhere)
    shown = client.get("/account").html + client.get(ENROL).html + repr(place.log())
    stored = place.store.path.read_bytes().decode("latin-1")
    assert key not in shown and key.replace(" ", "") not in shown
    assert not any(c in shown + stored or c.replace("-", "") in stored for c in client.codes)


@at_both
def test_a_password_alone_is_no_session_and_no_code_works_twice(place, user):
    client = place.client()
    client.get("/sign-in")
    planted = place.client()
    planted.cookies = dict(client.cookies)
    onward = client.sign_in(user.name, path="/sign-in?next=/log").location
    assert not is_signed_in(client)
    assert planted.post(onward, {"code": user.codes[0]}).location.startswith("/sign-in?")
    assert give(client, user.first_code) == 403
    assert client.post(onward, {"code": (fresh := code(user.key, 1))}).location == "/log"
    assert is_signed_in(client)

    again = halfway(place, user)
    assert give(again, fresh) == give(again, code(user.key)) == 403
    assert give(again, f" {user.codes[0].upper().replace('-', ' ')}") == 303
    assert give(halfway(place, user), user.codes[0]) == 403
    theirs = [row for row in place.log() if row[:2] == (f"{place.kind}.sign-in", user.name)]
    assert [reason or re.search(r"password[\w ]*", detail)[0] for *_, reason, detail in theirs] == [
        "password",
        "wrong-code",
        "password and code",
        *["wrong-code"] * 2,
        "password and recovery code",
        "wrong-code",
    ]


def test_of_two_who_send_one_code_at_once_only_one_gets_in(place, user):
    clients, typed = [halfway(place, user) for _ in range(2)], code(user.key, 1)
    with ThreadPoolExecutor(2) as threads:
        assert sorted(threads.map(lambda client: give(client, typed), clients)) == [303, 403]


def test_guesses_are_throttled_however_often_the_password_is_given(place, user):
    first = halfway(place, user)
    assert [give(first, odd) for odd in ("000000", "", "é\0", "٠٠٠٠٠٠")] == [403] * 4
    assert give(halfway(place, user), "000000") == 403
    assert give(halfway(place, user), code(user.key, 1)) == 429
    assert user.post("/account/codes", {"current": PASSWORD, "code": user.codes[0]}).status == 429
    assert place.failures()[-3:] == ["wrong-code", "throttled", "throttled"]


def test_a_reset_link_is_no_way_round_the_second_factor(place, user):
    waiting, client = halfway(place, user), place.client()
    link = f"/welcome/{place.accounts.reset(place.by, user.name)}"
    assert give(waiting, user.codes[0]) == 403 and not is_signed_in(waiting)
    assert client.choose_password(link).status == 403
    assert not place.accounts.get(user.name).has_password

    def choose(password):
        fields = {"password": password, "repeated": password, "code": user.codes[1]}
        return client.post(link, fields).status

    assert choose("short") == 422  # and the code is not spent
    assert choose(PASSWORD) == 303 and is_signed_in(client)


def test_every_change_needs_the_present_factor(place, user):
    old = list(user.codes)
    for path in ("/account/codes", f"{ENROL}/off"):
        assert user.post(path, {"current": PASSWORD}).status == 403
    assert enrol(user, PASSWORD).status == 403

    new = codes_in(user.submit("/account/codes", {"current": PASSWORD, "code": old[0]}))
    assert len(new) == 10 and enrol(user, PASSWORD, code=old[1]).status == 403
    old_key = user.key
    assert enrol(user, PASSWORD, code=new[0]).status == 200
    waiting = halfway(place, user)
    assert give(waiting, new[1]) == give(waiting, code(old_key, 1)) == 403

    other = {"current": PASSWORD, "password": "another password", "repeated": "another password"}
    assert user.post("/account", other).status == 303
    user.post(f"{ENROL}/off", {"current": "another password", "code": user.codes[0]})
    assert is_signed_in(user) and not place.accounts.get(user.name).has_second_factor
    acts = [action for action, actor, *_ in place.log() if actor == user.name]
    assert [each for each in acts if re.search("factor|codes", each)] == [
        "user.second-factor",
        "user.recovery-codes",
        "user.second-factor",
        "user.second-factor-off",
    ]


@at_both
def test_an_admin_or_it_resets_a_second_factor_and_that_is_audited(place, user):
    admin = place.user("admin")
    assert user.post("/users/reset-second-factor", {"name": admin.name}).status == 403
    assert re.search(rf"{user.name} .* set *\n", place.command("user", "list"))
    assert "Reset second factor" in admin.get("/users").text
    assert admin.post("/users/reset-second-factor", {"name": user.name}).status == 303
    assert not is_signed_in(user) and user.sign_in(user.name).location == "/"

    enrol(user, PASSWORD)
    place.command("user", "reset-second-factor", user.name)
    assert "no second factor" in place.command("user", "reset-second-factor", user.name, ok=False)
    assert not place.store.select("SELECT 1 FROM recovery_codes WHERE owner = ?", user.name)
    resets = [row for row in place.log() if row[0] == "user.second-factor-reset"][-2:]
    assert resets[0][1] == admin.name and resets[1][1].startswith("shell:")
    assert all(user.name in row[3] for row in resets)


@at_both
def test_once_it_is_required_an_open_session_reaches_only_enrolment(place):
    client = place.user("admin")
    place.restart(require_second_factor=True)
    try:
        for route in CONSOLE_ROUTES if place.kind == "console" else HUB_ROUTES:
            if route.role != NO_SESSION and route.path not in (ENROL, "/sign-out"):
                digits = re.sub(
                    r"\{\w+:\[.*?\]\{(\d+).*?\}\}", lambda m: "1" * int(m[1]), route.path
                )
                path = re.sub(r"\{\w+\}", "x", digits)
                page = client.get(path) if route.method == "GET" else client.post(path)
                assert page.location == ENROL, path
        assert 'href="/log"' not in client.post(ENROL, {"form_token": "stale"}).html

        enrol(client, PASSWORD)
        assert client.get("/users").status == 200
        off = client.post(f"{ENROL}/off", {"current": PASSWORD, "code": client.codes[0]})
        assert "requires a second factor" in off.text
    finally:
        place.restart()
