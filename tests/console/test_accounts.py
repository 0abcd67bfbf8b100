"""Links, passwords, sessions and throttling."""

import asyncio
import http.client
import re
import ssl
from types import SimpleNamespace
from urllib.parse import urlsplit

import aiohttp.test_utils
import pytest

from console.client import PASSWORD, Client, invited, rows_since, signed_in
from sitefit._lab.sites import consortium
from sitefit_console import address
from sitefit_console.application import application
from sitefit_console.console import Console
from sitefit_console.store import open_accounts, open_state
from sitefit_protocol.errors import SetupError
from sitefit_runtime.home import SiteHome
from sitefit_runtime.settings import settings_from_dict
from sitefit_web.guard import is_host_of
from sitefit_web.signed_in.accounts import Accounts
from support.operating import site_command


@pytest.fixture
def user(site):
    """Signed in through their link."""
    client = Client(site.home)
    client.name, client.link = invited(site)
    assert client.choose_password(client.link).location == "/"
    return client


def is_signed_in(client):
    return client.get("/account").status == 200


def path_in(said):
    return urlsplit(re.search(r"http\S+/welcome/[\w-]+", said)[0]).path


def test_signing_in_and_out_is_audited_and_changes_the_cookie(site, user, head):
    client = Client(site.home)
    form = client.get("/sign-in")
    planted = dict(client.cookies)
    assert re.search("HttpOnly.*SameSite=Lax", form.headers["Set-Cookie"])
    assert client.sign_in(user.name.upper(), path="/sign-in?next=/flags").location == "/flags"
    assert client.cookies != planted and is_signed_in(client)
    stolen = Client(site.home)
    stolen.cookies = dict(client.cookies)
    for elsewhere in ("//elsewhere.example", "/\\elsewhere.example", "https://elsewhere.example"):
        assert client.get("/sign-in", next=elsewhere).location == "/"

    client.post("/sign-out")
    assert not is_signed_in(stolen) and is_signed_in(user)
    acts = [(row.action, row.actor, row.address) for row in site.steward.log.rows(head)]
    assert acts == [(f"console.sign-{way}", user.name, "127.0.0.1") for way in ("in", "out")]


def post_to_a_console_in_this_process(site, client, path, fields):
    """A second console on the same site, so that a test can step in while it handles the form."""

    async def post():
        app = application(Console(site.home, site.steward.log))
        async with aiohttp.test_utils.TestServer(app) as server:
            twin = Client(
                SimpleNamespace(settings=SimpleNamespace(console=f"127.0.0.1:{server.port}"))
            )
            twin.cookies = client.cookies
            return await asyncio.to_thread(twin.post, path, fields)

    return asyncio.run(post())


@pytest.mark.parametrize("act", ["sign-in", "new password"])
def test_a_password_that_is_being_checked_does_not_outlive_a_reset(site, user, act, monkeypatch):
    name, check = user.name, Accounts.check_password

    def check_while_an_admin_resets(*given):
        proof = check(*given)
        open_accounts(site.home).reset(site.steward, name)
        return proof

    monkeypatch.setattr(Accounts, "check_password", check_while_an_admin_resets)
    if act == "sign-in":
        client, path, fields = Client(site.home), "/sign-in", {"name": name, "password": PASSWORD}
    else:
        client, path, new = user, "/account", "an intruder's own"
        fields = {"current": PASSWORD, "password": new, "repeated": new}
    assert "just been reset" in post_to_a_console_in_this_process(site, client, path, fields).text
    assert not is_signed_in(client)
    assert not open_accounts(site.home).get(name).has_password
    assert site.steward.log.tail(1)[0].decision == "failed"


def test_a_link_works_once_and_no_secret_is_stored(site, user):
    assert Client(site.home).choose_password(user.link, password="another password").status == 404
    files = [*site.home.console.glob("*.db"), *site.home.audit.glob("audit.db*")]
    stored = b"".join(file.read_bytes() for file in files)
    for secret in (PASSWORD, user.link.rpartition("/")[2], *user.cookies.values()):
        assert secret.encode() not in stored
    assert b"$argon2id$" in (site.home.console / "console.db").read_bytes()
    assert b"$argon2id$" not in (site.home.audit / "audit.db").read_bytes()


def test_a_weak_password_is_refused_and_a_link_expires(site):
    client, (name, link) = Client(site.home), invited(site)
    for weak in ("short", "a" * 20, name):
        assert client.choose_password(link, password=weak).status == 422
    assert "differ" in client.post(link, {"password": PASSWORD, "repeated": "x"}).text
    assert client.get(link).status == 200
    open_state(site.home).change(
        "UPDATE links SET expires = expires - 73 * 3600 WHERE user = ?", name
    )
    assert client.choose_password(link).status == 404


def test_guessing_is_throttled_and_flagged_until_a_reset(site, user, head):
    guesser = Client(site.home, source="127.0.0.7")
    assert guesser.sign_in("my-real-password", "x").status == 403
    assert [guesser.sign_in(user.name, "wrong").status for _ in range(5)] == [403] * 5
    assert Client(site.home).sign_in(user.name).status == 429
    rows = rows_since(site, head, "console.sign-in")
    assert [row.reason for row in rows] == ["unknown-user", *["wrong-password"] * 5, "throttled"]
    assert "my-real-password" not in repr(rows)
    assert "Sign-ins to the console from 127.0.0.7 failed" in user.get("/flags").text

    link = path_in(site_command(site.home, "user", "reset", user.name))
    assert not is_signed_in(user)
    assert guesser.sign_in(user.name).status == 403  # the old password is gone
    user.choose_password(link, password="a different password")
    assert Client(site.home).sign_in(user.name, "a different password").status == 303


@pytest.mark.parametrize(("column", "minutes"), [("seen_at", 31), ("started_at", 12 * 60 + 1)])
def test_sessions_expire(site, steward, column, minutes):
    assert is_signed_in(steward)
    age = f"UPDATE sessions SET {column} = {column} - ? WHERE user = ?"
    open_state(site.home).change(age, minutes * 60, steward.name)
    assert steward.get("/log").location == "/sign-in?next=%2Flog"


def test_a_new_password_needs_the_old_and_ends_other_sessions(site, user):
    elsewhere = Client(site.home)
    elsewhere.cookies = dict(user.cookies)
    new = {"password": "a different password", "repeated": "a different password"}
    assert user.post("/account", {"current": "wrong", **new}).status == 403
    assert user.post("/account", {"current": PASSWORD, **new}).status == 303
    assert is_signed_in(user) and not is_signed_in(elsewhere)


def test_an_admins_changes_hold_from_the_next_request(site, steward):
    admin = signed_in(site, "admin")
    added = admin.submit("/users/add", {"name": "New.Auditor", "role": "auditor"})
    assert "new.auditor" in Client(site.home).get(path_in(added.html)).html
    for name, role in [
        ("new.auditor", "admin"),
        ("sitefit", "admin"),
        ("a b", "admin"),
        ("a", "x"),
    ]:
        assert admin.post("/users/add", {"name": name, "role": role}).status == 422
    for act in ("role", "reset", "remove"):
        assert admin.post(f"/users/{act}", {"name": admin.name, "role": "auditor"}).status == 422

    admin.post("/users/role", {"name": steward.name, "role": "auditor"})
    assert steward.post("/sources/test", {"source": "data"}).status == 403
    admin.post("/users/remove", {"name": steward.name})
    assert not is_signed_in(steward)


def test_the_commands_print_links_and_keep_to_one_set_up(tmp_path):
    home = tmp_path / "north"
    made = site_command(home, "init", "--name", "north", "--url", "https://127.0.0.1:8443")
    assert "http://127.0.0.1:9443/welcome/" in made
    assert path_in(site_command(home, "user", "link")) != path_in(made)
    assert len(open_state(SiteHome(home)).select("SELECT * FROM links")) == 1

    assert path_in(site_command(home, "user", "add", "it", "--role", "admin"))
    assert "already has an admin" in site_command(home, "user", "link")
    assert re.search(r"it +admin +not chosen yet", site_command(home, "user", "list"))
    assert "no user" in site_command(home, "user", "remove", "nobody", ok=False)
    site_command(home, "user", "remove", "it")
    assert path_in(site_command(home, "user", "link"))

    open_state(SiteHome(home)).change("PRAGMA user_version = 99")
    assert "newer sitefit" in site_command(home, "user", "list", ok=False)


def test_off_loopback_it_needs_tls_and_knows_its_name():
    def settings(**more):
        site = {"version": 1, "name": "n", "url": "https://north.example", "listen": "[::1]:1"}
        return settings_from_dict(site | more)

    assert not address.needs_tls(settings(console="[::1]:9443"))
    assert address.console_url(settings(console="[::1]:9443")) == "http://[::1]:9443"
    everywhere = settings(console="0.0.0.0:9443")
    assert address.needs_tls(everywhere)
    assert address.console_url(everywhere) == "https://north.example:9443"
    forwarded = settings(console="0.0.0.0:9443", console_url="https://desk.example:1443")
    assert is_host_of(address.console_url(forwarded), "desk.example:1443")
    assert not is_host_of(address.console_url(forwarded), "desk.example.rebound.example")
    with pytest.raises(SetupError):
        settings(console="0.0.0.0:9443", console_url="http://desk.example")


def test_over_tls_the_cookie_is_secure_and_plain_http_gets_nothing(warm_host):
    with consortium(["north"], {"console_url": "https://localhost:9443"}) as parties:
        site = parties.sites["north"]
        # 127.1 is loopback to the resolver but not to the console, so no other interface opens.
        file, bound = site.home.settings_file, site.home.settings.console
        file.write_text(file.read_text().replace(bound, bound.replace("127.0.0.1", "127.1")))
        site.start("console")
        trust = ssl.create_default_context(cafile=site.home.console / "tls.crt")
        client = Client(site.home, tls=trust)
        assert re.match("__Host-.*Secure", client.get("/sign-in").headers["Set-Cookie"])
        assert 'part="console"' in client.get("/metrics").html
        with pytest.raises((OSError, http.client.HTTPException)):
            Client(site.home).get("/sign-in")
