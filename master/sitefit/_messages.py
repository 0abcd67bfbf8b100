"""Writing to the stewards of a proposed study, and reading their answers."""

import asyncio
import secrets
from dataclasses import dataclass

from sitefit._link import SiteLink, links_to
from sitefit._master import Master
from sitefit._standing import require_own
from sitefit._study import Study
from sitefit_protocol.conversations import Message, NewMessage, Thread, checked_text
from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import SetupError, SitefitError

_TIMEOUT_SECONDS = 30
_RETRY_SECONDS = 0.5


@dataclass(frozen=True)
class Conversation:
    """The messages about a study at one site, or the error that kept them from being read."""

    site: str
    contact: str = ""
    messages: tuple[Message, ...] = ()
    error: SitefitError | None = None


async def read(study: Study, master: Master, site: str | None = None) -> list[Conversation]:
    """Returns the conversation with the steward of `site`, or with each site's."""
    return await _ask(study, master, site, "messages", "GET", b"")


async def send(
    study: Study, master: Master, text: str, site: str | None = None
) -> list[Conversation]:
    """Sends `text` to the steward of `site`, or to each one.

    Returns the conversations after that.
    """
    message = NewMessage(id=secrets.token_hex(8), text=checked_text(text))
    return await _ask(study, master, site, "message", "PUT", pack(message))


async def _ask(
    study: Study, master: Master, site: str | None, action: str, method: str, body: bytes
) -> list[Conversation]:
    require_own(study, master)
    sites = tuple(each for each in study._spec.sites if site in (None, each.name))
    if not sites:
        names = ", ".join(each.name for each in study._spec.sites)
        raise SetupError(f"The study has no site {site!r}.", f"Use one of: {names}.")
    path = f"/v1/studies/{study.id}/messages"

    async def one(link: SiteLink) -> Conversation:
        try:
            thread = await link.ask(action, method, path, body, Thread, _RETRY_SECONDS)
        except SitefitError as error:
            return Conversation(link.site.name, error=error)
        return Conversation(link.site.name, thread.contact, thread.messages)

    async with links_to(master, sites, _TIMEOUT_SECONDS) as links:
        return await asyncio.gather(*map(one, links))
