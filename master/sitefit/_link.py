"""Requests to one site: pinned TLS, a fresh token each time, retries, and a checked receipt."""

import asyncio
import random
import re
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import TypeVar

import aiohttp

from sitefit._asking_stewards import expiry_warning
from sitefit._master import Master
from sitefit._progress import Event, Listener
from sitefit._routes import RouteToSite, routes_to
from sitefit_network import outgoing
from sitefit_protocol import limits, tokens
from sitefit_protocol.cards import SiteCard
from sitefit_protocol.encoding import sha256, unpack
from sitefit_protocol.errors import ProtocolError, SitefitError, SiteUnavailable
from sitefit_protocol.messages import (
    CONTENT_TYPE,
    DESIGN_HEADER,
    EXPIRES_HEADER,
    RECEIPT_HEADER,
    Refusal,
)
from sitefit_protocol.receipts import KeptReceipt, open_receipt
from sitefit_protocol.refusals import explain

T = TypeVar("T")

_LARGEST_REPLY = 64 * limits.MIB
_PART_DOWN = ("worker-down", "audit-down")
_TEMPORARY = ("unreachable", "timeout", "rate", "too-slow", *_PART_DOWN)
# From a site on this machine, these mean only that the machine is busy. The code `clock` is for a
# token that expired while its request waited.
_ONLY_SLOW = ("timeout", "rate", "too-slow", "clock")
_SPREAD = random.SystemRandom()


@dataclass
class _Requests:
    """Counts of a link's requests."""

    unanswered: int = 0
    answered: int = 0


class SiteLink:
    """Sends a master's requests to one site, and collects the site's receipts."""

    def __init__(self, route: RouteToSite, master: Master, site: SiteCard, timeout: float) -> None:
        self.site = site
        self.receipts: list[KeptReceipt] = []
        self.expires: float | None = None  # the approval's, if the site said so when a run opened
        self._unkept: list[KeptReceipt] = []
        self._route = route
        self._where = "the site behind its hub" if site.is_relayed else site.url
        self._master = master
        self._requests = _Requests()
        self.is_local = master.has_local_sites
        self._timeout = aiohttp.ClientTimeout(total=timeout, sock_connect=outgoing.CONNECT_SECONDS)
        if self.is_local:
            self._timeout = aiohttp.ClientTimeout(total=None)

    async def ask(
        self,
        action: str,
        method: str,
        path: str,
        body: bytes,
        kind: type[T],
        retry_seconds: float,
        design: str = "",
        recovery_seconds: float = 0,
    ) -> T:
        """Sends a request, checks the receipt, and returns the reply as a `kind`.

        After a temporary fault it tries again for `retry_seconds`, which is safe on every route. A
        gateway that says that its worker or log is down gets `recovery_seconds`, if that is more. A
        local site that is only slow is asked until it answers.

        Raises the site's refusal, SiteUnavailable if it cannot be reached or trusted, and
        ProtocolError if its reply or receipt is wrong.
        """
        failed_at, pause, timed_out = None, 0.05, None
        while True:
            self._requests.unanswered += 1
            try:
                return await self._ask_once(action, method, path, body, kind, design)
            except SitefitError as error:
                error.site = self.site.name
                if error.code in _PART_DOWN:
                    retry_seconds = max(retry_seconds, recovery_seconds)
                if not (self.is_local and error.code in _ONLY_SLOW):
                    failed_at = failed_at or time.monotonic()
                    timed_out = error if error.code == "timeout" else timed_out
                    is_late = time.monotonic() + pause > failed_at + retry_seconds
                    if error.code not in _TEMPORARY or is_late:
                        raise self._true_cause(error, timed_out) from None
            finally:
                self._requests.unanswered -= 1
            await asyncio.sleep(pause * _SPREAD.uniform(0.5, 1))
            pause = min(2 * pause, 2.0)

    def _true_cause(self, last: SitefitError, timed_out: SitefitError | None) -> SitefitError:
        """A site that is too busy to answer is often too busy to take the retry's connection."""
        if self.is_local and last.code in ("unreachable", "worker-down"):
            return SiteUnavailable(
                "This local site has stopped.",
                "Start the dry run again. If this repeats, check that there is memory to spare.",
                site=last.site,
                code=last.code,
            )
        return timed_out if timed_out and last.code == "unreachable" else last

    async def _ask_once(
        self, action: str, method: str, path: str, body: bytes, kind: type[T], design: str
    ) -> T:
        # aiohttp resends by itself on a broken connection, and each sending needs its own token.
        async def sign(
            request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
        ) -> aiohttp.ClientResponse:
            token = tokens.issue(self._master.key, self.site.id, method, path, body, time.time())
            request.headers["Authorization"] = f"Bearer {token}"
            try:
                return await send(request)
            except aiohttp.ClientError as error:
                if self.site.is_relayed and outgoing.is_altered(error):
                    raise self._unavailable(error) from None  # or it would be sent again unremarked
                raise

        session = self._route.session
        try:
            async with session.request(
                method,
                self.site.url + path,
                data=aiohttp.BytesPayload(body, content_type=CONTENT_TYPE) if body else None,
                headers={DESIGN_HEADER: design} if design else None,
                middlewares=(sign,),
                timeout=self._timeout,
                allow_redirects=False,
                **self._route.options,
            ) as response:
                reply = await self._read(response)
        except (aiohttp.ClientError, OSError) as error:
            if isinstance(error, TimeoutError):
                self._route.give_up_on(session)
            raise self._unavailable(error) from None

        self._requests.answered += 1
        signed = response.headers.get(RECEIPT_HEADER, "")
        if signed or response.status == 200:
            self._keep_receipt(action, signed, reply)
        if response.status != 200:
            raise explain(unpack(reply, Refusal).code, self.site.name)
        if re.fullmatch("[0-9]{1,11}", expires := response.headers.get(EXPIRES_HEADER, "")):
            self.expires = float(expires)
        return unpack(reply, kind)

    async def _read(self, response: aiohttp.ClientResponse) -> bytes:
        if response.content_type != CONTENT_TYPE:
            raise SiteUnavailable(
                f"{self._where} answered {response.status}, and not as a sitefit gateway.",
                "Ask its IT to check the site and any proxy in front of it.",
                code="unreachable" if response.status >= 500 else "not-a-site",
            )
        reply = bytearray()
        async for chunk in response.content.iter_any():
            reply += chunk
            if len(reply) > _LARGEST_REPLY:
                raise ProtocolError("Its reply is far too large.", "Tell its IT.", code="too-large")
        return bytes(reply)

    def _keep_receipt(self, action: str, signed: str, reply: bytes) -> None:
        receipt = open_receipt(signed, self.site)
        if receipt.reply_hash != sha256(reply):
            raise ProtocolError(
                "Its receipt is for another reply.", "Tell its IT.", code="bad-receipt"
            )
        self.receipts.append(
            KeptReceipt(
                site=self.site.name,
                site_id=self.site.id,
                action=action,
                seq=receipt.seq,
                row_hash=receipt.row_hash,
                signed=signed,
            )
        )
        self._unkept.append(self.receipts[-1])

    def _unavailable(self, error: Exception) -> SitefitError:
        url, proxy = self._where, self._route.options.get("proxy")
        if isinstance(error, outgoing.UNTRUSTED):
            next_step = "Ask the site for its current card, and confirm it by phone."
            if proxy:
                next_step += " If your proxy inspects TLS, have it pass this site through."
            elif self.site.is_relayed:
                next_step = (
                    "Unless the site has a new TLS key, its hub is posing as it. Ask its steward."
                )
            return SiteUnavailable(
                f"The certificate at {url} has expired or is not the one that its card names.",
                f"Nothing was sent. {next_step}",
                code="certificate",
            )
        if self.site.is_relayed and outgoing.is_altered(error):
            return ProtocolError(
                "Bytes were altered or replayed on their way through the hub, and were not used.",
                "Tell the coordinator and the site's steward.",
                code="altered",
            )
        # asyncio gives up a TLS handshake after a minute, whatever the timeouts are.
        is_aborted = isinstance(getattr(error, "os_error", None), ConnectionAbortedError)
        if self.is_local and (is_aborted or isinstance(error, TimeoutError)):
            return SiteUnavailable("It is slow to accept a connection.", code="timeout")
        if isinstance(error, aiohttp.ConnectionTimeoutError):
            return self._did_not_connect()
        if isinstance(error, TimeoutError):
            return SiteUnavailable(
                f"It did not answer within {self._timeout.total:g} seconds.",
                "Try again, with a longer timeout if its data are large or its machine is busy.",
                code="timeout",
            )
        why, next_step = outgoing.why_unreachable(error)
        return SiteUnavailable(
            f"There is no route to {url}: {why}.",
            next_step
            or "Check your network, and ask its IT whether the site is up and open to you.",
            code="unreachable",
        )

    def _did_not_connect(self) -> SitefitError:
        """The limit covers the TLS handshake, so a site that is only overloaded can exceed it."""
        cause = (
            f"No connection to {self._where} was made within {self._timeout.sock_connect:g} "
            "seconds. "
        )
        if self._requests.answered:
            cause += (
                "It had been answering, so its machine is overloaded or the network has failed."
            )
        else:
            cause += "Its machine may be overloaded or off, or a firewall may be in the way."
        next_step = "Try again later. If this repeats, check your network and ask its IT."
        return SiteUnavailable(cause, next_step, code="unreachable")


def activity_of(links: Sequence[SiteLink]) -> str:
    """Returns a line of progress that says how many replies have come, and who is awaited."""
    answered = sum(link._requests.answered for link in links)
    awaited = ", ".join(link.site.name for link in links if link._requests.unanswered)
    return f"Replies so far: {answered:,}." + (f" Waiting for: {awaited}." if awaited else "")


def warn_of_expiry(links: Sequence[SiteLink], report: Listener) -> None:
    """Reports a warning at the end of a run, if a site said that its approval expires soon."""
    if warning := expiry_warning({link.site.name: link.expires for link in links}):
        report(Event("expiring", 0, note=warning))


@asynccontextmanager
async def links_to(
    master: Master, sites: tuple[SiteCard, ...], timeout: float
) -> AsyncIterator[list[SiteLink]]:
    """Yields a link to each site. However the block ends, the receipts are then kept."""
    async with routes_to(master, sites) as routes:
        links = [SiteLink(r, master, site, timeout) for r, site in zip(routes, sites, strict=True)]
        try:
            yield links
        finally:
            keep_receipts(master, links)


def keep_receipts(master: Master, links: Sequence[SiteLink]) -> None:
    """Writes the receipts that have come since the last call into the master's folder."""
    master.keep([receipt for link in links for receipt in link._unkept])
    for link in links:
        link._unkept.clear()
