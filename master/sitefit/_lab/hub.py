"""A real hub on loopback, and a consortium of the lab's sites at it."""

import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from sitefit._blocking import wait_for
from sitefit._hubs import ConsortiumAtHub
from sitefit._lab.launcher import AnyHost, shared_host
from sitefit._lab.ports import reserve_address
from sitefit._lab.sites import Consortium, LabServer
from sitefit_console.consortia import Consortia
from sitefit_hub.events import Person
from sitefit_hub.hub import Hub
from sitefit_hub.setup import create_hub
from sitefit_protocol.cards import RELAYED

COORDINATOR = "coordinator"


class LabHub(LabServer):
    def __init__(self, host: AnyHost, stack: ExitStack, choices: Mapping[str, Any]) -> None:
        root = Path(tempfile.mkdtemp(dir=host.folder, prefix=""))
        stack.callback(shutil.rmtree, root, ignore_errors=True)
        address, plain = reserve_address(stack), reserve_address(stack)
        places = {"url": f"https://{address}", "listen": address, "listen_plain": plain}
        self.home = create_hub(root, {"name": "The lab's hub", **places, **choices}, "lab")
        super().__init__(host, stack, root)
        self.parts = Hub(self.home)  # on the same database as the process that serves
        self.person = Person(self.parts.store, "lab")
        self.welcome_token = self.parts.accounts.add(self.person, COORDINATOR, "coordinator")
        self.direct_site = {"hubs": [self.home.settings.url]}  # choices for a site's settings
        self.relayed_site = self.direct_site | {"url": RELAYED, "listen": ""}

    def gather(self, parties: Consortium, name: str = "Lab", question: str = "") -> ConsortiumAtHub:
        """The master makes a consortium, and each site joins and confirms the roster."""
        founding = self.parts.joining.founders_link(self.person, COORDINATOR)
        at_hub = wait_for(
            ConsortiumAtHub.found(parties.master, founding, name, question, "lead@example.org")
        )
        for site in parties.sites.values():
            link = wait_for(at_hub.invite(site.name, "site", 1))
            Consortia(site.steward).join(link, f"steward@{site.name}.example")
        fingerprint = wait_for(at_hub.roster()).fingerprint
        for site in parties.sites.values():
            consortia = Consortia(site.steward)
            consortia.refresh(consortia.joined()[name])
            consortia.confirm(fingerprint)
        return at_hub


@contextmanager
def running_hub(
    choices: Mapping[str, Any] | None = None, host: AnyHost | None = None
) -> Iterator[LabHub]:
    """`choices` are entries for its hub.toml."""
    with ExitStack() as stack:
        hub = LabHub(host or stack.enter_context(shared_host()), stack, choices or {})
        hub.start("hub")
        yield hub
