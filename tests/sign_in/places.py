"""A real console and a real hub, behind what tests of signing in need of either."""

import base64
import hmac
import itertools
import re
import secrets
import time
import tomllib
from contextlib import ExitStack, contextmanager

import tomli_w
from argon2 import PasswordHasher

from console.client import PASSWORD, Client
from hub.visitors import visitor
from sitefit._lab.hub import LabHub
from sitefit._lab.sites import LabSite
from sitefit_console.store import open_accounts, open_state
from sitefit_hub.cli import app as hub_app
from support.hubs import said_by
from support.operating import site_command

ENROL = "/account/second-factor"

_QUICK_HASH = PasswordHasher(time_cost=1, memory_cost=8, parallelism=1).hash(PASSWORD)
# Each browser has an address of its own, so that one test's guesses do not throttle another's.
_addresses = (f"127.0.{1 + n // 250}.{1 + n % 250}" for n in itertools.count())


class Place:
    def restart(self, **sign_in):
        """With this as its `[sign_in]`."""
        file = self.lab.home.settings_file
        file.write_text(tomli_w.dumps(tomllib.loads(file.read_text()) | {"sign_in": sign_in}))
        if self.kind in self.lab.pids:
            self.lab.stop(self.kind, gently=False)
        self.lab.start(self.kind)

    def user(self, role=None):
        """A new local user, signed in."""
        client = self.client()
        client.name = f"user.{secrets.token_hex(3)}"
        self.accounts.add(self.by, client.name, role or self.role)
        chosen = "UPDATE users SET password_hash = ? WHERE name = ?"
        self.store.change(chosen, _QUICK_HASH, client.name)
        assert client.sign_in(client.name).location == "/"
        return client

    def failures(self):
        return [reason for action, _, reason, _ in self.log() if "sign-in" in action and reason]


class ConsolePlace(Place):
    kind, role = "console", "steward"

    def __init__(self, host, stack):
        self.lab = LabSite(host, stack, "north", {})
        self.url, self.by = f"http://{self.lab.home.settings.console}", self.lab.steward
        self.store, self.accounts = open_state(self.lab.home), open_accounts(self.lab.home)

    def client(self):
        return Client(self.lab.home, next(_addresses))

    def command(self, *words, **options):
        return site_command(self.lab.home, *words, **options)

    def log(self):
        rows = (row for row in self.by.log.rows() if row.decision != "requested")
        return [(row.action, row.actor, row.reason, row.detail) for row in rows]


class HubPlace(Place):
    kind, role = "hub", "coordinator"

    def __init__(self, host, stack):
        self.lab = LabHub(host, stack, {})
        self.url, self.by = self.lab.home.settings.url, self.lab.person
        self.store, self.accounts = self.lab.parts.store, self.lab.parts.accounts

    def client(self):
        return visitor(self.lab, next(_addresses))

    def command(self, *words, **options):
        return said_by(hub_app, "--home", self.lab.home.root, *words, **options)

    def log(self):
        return [
            (action, actor, "".join(re.findall(r'"reason": "(.*?)"', detail)), detail)
            for action, actor, detail in self.store.select(
                "SELECT action, actor, detail FROM events ORDER BY at"
            )
        ]


@contextmanager
def made(kind, host):
    """It serves once it has been restarted."""
    with ExitStack() as stack:
        yield {"console": ConsolePlace, "hub": HubPlace}[kind](host, stack)


def is_signed_in(client):
    return client.get("/account").status == 200


def code(key, steps_ahead=0):
    """What an authenticator app shows, worked out from the RFC and not by sitefit's library."""
    step = int(time.time() // 30) + steps_ahead
    digest = hmac.digest(base64.b32decode(key.replace(" ", "")), step.to_bytes(8), "sha1")
    start = digest[-1] & 15
    return f"{(int.from_bytes(digest[start : start + 4]) & 0x7FFFFFFF) % 10**6:06}"


def key_in(page):
    return re.search(r'id="key">([A-Z2-7 ]+)<', page.html)[1]


def codes_in(page):
    return re.findall(r"\b\w{5}-\w{5}-\w{5}-\w{5}\b", page.text)


def enrol(client, password, **more):
    """Leaves the key, the code that confirmed it and the recovery codes on the client."""
    key = key_in(client.get(ENROL))
    client.first_code = code(key)
    page = client.submit(ENROL, {"new_code": client.first_code, "current": password, **more})
    if page.status == 200:
        client.key, client.codes = key, codes_in(page)
    return page
