"""The hub's parts, put together from its folder."""

import time
from collections import Counter

from aiohttp import web

from sitefit_hub.certificate import address_of
from sitefit_hub.database import open_store
from sitefit_hub.events import Person
from sitefit_hub.home import HubHome
from sitefit_hub.joining import Joining
from sitefit_hub.registry import Registry
from sitefit_hub.relay import Relay
from sitefit_network.access import RateLimit
from sitefit_network.openid.client import Client
from sitefit_web.signed_in.accounts import Accounts
from sitefit_web.signed_in.entrance import CALLBACK_PATH, Entrance
from sitefit_web.signed_in.page_request import OUTCOME_PAGE_MINUTES
from sitefit_web.signed_in.sessions import Sessions
from sitefit_web.signed_in.waiting import Waiting

ROLES = {
    "coordinator": "Makes consortia, and manages those that they made.",
    "admin": "Also manages users and every consortium, and reads the log.",
}


class Hub:
    """Holds the hub's database, accounts, registry and relay. Its other modules are handed this."""

    name = "hub"

    def __init__(self, home: HubHome) -> None:
        self.home = home
        self.settings = home.settings
        self.purpose = f"Coordinate a consortium at {home.settings.name}."
        self.store = open_store(home)
        self.accounts = Accounts(self.store, ROLES, "sitefit-hub")
        self.sessions = Sessions(self.store)
        url, provider = self.settings.url, self.settings.sign_in.provider
        self.entrance = Entrance(
            self.store,
            title=self.settings.name,
            url=url,
            provider=Client(provider, home.root, url + CALLBACK_PATH) if provider else None,
            requires_second_factor=self.settings.sign_in.require_second_factor,
        )
        self.relay = Relay(home.settings.limits)
        self.registry = Registry(self.store, self.relay.is_linked)
        self.joining = Joining(self.store, address_of(home))
        self.notices: dict[str, str] = {}
        self.outcome_pages: Waiting[web.Response] = Waiting(OUTCOME_PAGE_MINUTES)
        self.refusals: Counter[str] = Counter()  # by code
        self.requests_to_join = RateLimit(per_second=5 / 3600, burst=5)  # by address
        self._failures = RateLimit(per_second=0.1, burst=200)

    def link_url(self, token: str) -> str:
        """Returns the address at which the holder of `token` chooses a password."""
        return f"{self.settings.url}/welcome/{token}"

    def audit_failure(
        self, action: str, name: str, address: str, reason: str, detail: str = ""
    ) -> None:
        """Logs a failed sign-in or a refused request, unless too many of its kind have come."""
        # Strangers must not fill the disk, nor hide one kind of failure behind another.
        if self._failures.allows(reason, time.monotonic()):
            more = {"cause" if action == "hub.sign-in" else "asked": detail}
            Person(self.store, name, address).record(action, "failed", reason=reason, **more)
