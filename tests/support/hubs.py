"""A real hub with a consortium of real sites."""

import asyncio
from contextlib import ExitStack, asynccontextmanager, contextmanager
from types import SimpleNamespace

from typer.testing import CliRunner

from sitefit._blocking import wait_for
from sitefit._lab.hub import running_hub
from sitefit._lab.sites import Consortium, consortium
from sitefit._master import Master
from sitefit._standing import check_sites
from sitefit_console.consortia import Consortia
from sitefit_hub.certificate import address_of
from sitefit_network.hub_client import HubClient, call_once
from sitefit_network.outgoing import new_session
from sitefit_protocol.cards import RELAYED, SiteCard
from sitefit_protocol.errors import SitefitError
from sitefit_protocol.hub import calls
from sitefit_protocol.hub.consortia import Consortium as Described
from sitefit_protocol.keys import SigningKey
from support.sites import add_patients

NAME = "Lab"


@contextmanager
def sites_at(hub, folder, relayed=("north", "river"), direct=(), choices=None, host=None):
    """They have not joined yet. The master's folder is `folder`."""
    master = Master.create("Study lead", folder)
    with ExitStack() as stack:
        sites = []
        for names, own in ((relayed, hub.relayed_site), (direct, hub.direct_site)):
            started = stack.enter_context(consortium(names, own | (choices or {}), master, host))
            sites += started.sites.values()
        yield Consortium(master, sites)


@contextmanager
def at_a_hub(folder, hub_choices=None, **sites):
    with running_hub(hub_choices) as hub, sites_at(hub, folder, **sites) as parties:
        add_patients(parties)
        yield SimpleNamespace(hub=hub, parties=parties, at_hub=hub.gather(parties, NAME))


def refreshed(site, name=NAME):
    consortia = Consortia(site.steward)
    return consortia.refresh(consortia.joined()[name])


def hello(master, site):
    """ "ok", or the code of what stopped it."""
    (standing,) = wait_for(check_sites((site.card,), master))
    return standing.error.code if standing.error else "ok"


def said_by(app, *arguments, stdin="", ok=True):
    """A command, in this process to save its start-up."""
    result = CliRunner().invoke(app, list(map(str, arguments)), input=f"{stdin}\n")
    if result.exception and not isinstance(result.exception, SitefitError | SystemExit):
        raise result.exception
    said = result.output + str(result.exception or "")
    assert (result.exit_code == 0) == ok, said
    return said


def bare_site(at_hub, name):
    """A key that has joined as a site, with no appliance behind it."""
    key, link = SigningKey(), wait_for(at_hub.invite(name, "site", 1))
    keys = {"signing_key": SigningKey().public, "audit_key": key.public}
    card = SiteCard(name=name, url=RELAYED, tls_pin="sha256:" + "0" * 64, **keys)
    call = calls.Join(ticket=link.ticket, card=card, contact="", proof=link.proof_for(card))
    asyncio.run(call_once(link.hub, key, call, Described))
    return SimpleNamespace(key=key, card=card)


@asynccontextmanager
async def client_of(hub, key):
    async with new_session() as session:
        yield HubClient(session, address_of(hub.home), key)
