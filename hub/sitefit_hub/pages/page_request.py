"""One request to the hub's pages, as a page function sees it."""

from dataclasses import dataclass
from typing import Any

from sitefit_hub.events import Person
from sitefit_hub.hub import Hub
from sitefit_web.rendering import environment
from sitefit_web.signed_in.page_request import BasePageRequest

_environment = environment("sitefit_hub", spell_out_hidden=True)


@dataclass(kw_only=True)
class HubPageRequest(BasePageRequest):
    """A request to one of the hub's pages, with the hub that it came to."""

    hub: Hub
    is_by_unknown_proxy: bool  # so `address` is not the sender's

    @property
    def place(self) -> Hub:
        """The server that holds the accounts and sessions, for the pages that the
        console shares.
        """
        return self.hub

    @property
    def person(self) -> Person:
        """The user who is signed in, as the log names them."""
        assert self.user is not None
        return self.acting_as(self.user.name)

    def acting_as(self, name: str) -> Person:
        """Returns the person of that name at this request's address, for the log."""
        return Person(self.hub.store, name, self.address)

    def prepare(self) -> None:
        """Does nothing. Unlike the console's, the hub's pages need no preparation."""

    def render(self, template: str, **values: Any) -> str:
        """Returns the HTML of the template of that name."""
        page = _environment.get_template(f"{template}.html")
        return page.render(site_name=self.hub.settings.name, **values)
