"""One request to the hub's pages, as a page function sees it."""

from dataclasses import dataclass
from typing import Any

from sitefit_hub.events import Person
from sitefit_hub.hub import Hub
from sitefit_web.rendering import environment
from sitefit_web.signed_in.visit import Visit

_environment = environment("sitefit_hub", spell_out_hidden=True)


@dataclass(kw_only=True)
class HubVisit(Visit):
    hub: Hub
    is_by_unknown_proxy: bool  # so `address` is not the sender's

    @property
    def place(self) -> Hub:
        return self.hub

    @property
    def person(self) -> Person:
        assert self.user is not None
        return self.acting_as(self.user.name)

    def acting_as(self, name: str) -> Person:
        return Person(self.hub.store, name, self.address)

    def prepare(self) -> None:
        """Its pages read the database as it is."""

    def render(self, template: str, **values: Any) -> str:
        page = _environment.get_template(f"{template}.html")
        return page.render(site_name=self.hub.settings.name, **values)
