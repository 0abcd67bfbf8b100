"""Sends one run's requests to all its sites, and starts a new run when a site has lost that one."""

import asyncio
import random
import secrets
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Literal, NamedTuple, TypeAlias, TypeVar

from msgspec import UNSET, UnsetType

from sitefit._link import SiteLink
from sitefit._progress import Event, Listener
from sitefit_protocol.advice import advice
from sitefit_protocol.errors import SetupError, SitefitError, SiteRefused, advice_of
from sitefit_protocol.messages import Closed, Signed
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.sealed.evidence import SignedConclusion

T = TypeVar("T")
# For open rounds, for sealed rounds of one analysis, and for those of a whole plan.
Routes: TypeAlias = Literal["/v1/", "/v1/sealed/", "/v1/plans/"]

_FIRST_CONTACT_SECONDS = 3.0  # for a site that does not answer at all
_RESTART_SECONDS = 60.0  # how long a site that was answering may be away
_CLOSE_SECONDS = 2.0
_MOST_LOST_RUNS = 5
_SPREAD = random.SystemRandom()


class SingleStudyFit(NamedTuple):
    """A single study's result as the rounds gave it. Open rounds have no signed conclusion."""

    outcome: Outcome
    rounds: int
    signed: SignedConclusion | UnsetType = UNSET


class Attempt:
    """One run, from its openings to its close.

    The openings and each round go to all the sites at once. If several fail, one error is raised
    that names the others, and it is `busy` or `run-lost` only if they all are.
    """

    def __init__(
        self,
        study_id: str,
        links: Sequence[SiteLink],
        report: Listener,
        timeout: float,
        patience: float,
    ) -> None:
        """`patience` is the seconds for which opening is tried at a site that is silent."""
        self.id = secrets.token_hex(16)
        self.round = 0  # the latest that was asked for; the openings are round 0
        self.report = report
        self._path = f"studies/{study_id}/runs/{self.id}"
        self._links = links
        self._patience = (patience, min(timeout, _RESTART_SECONDS))
        self._opened: set[SiteLink] = set()

    async def open(self, body: bytes, routes: Routes, design: str = "") -> list[Signed]:
        """Opens the run under these `routes`, and returns each site's signed opening."""
        self._route, self._design = routes + self._path, design
        return await self._from_all("open", self._route, body, Signed, self._patience[0])

    async def next_round(self, body: bytes, kind: type[T]) -> list[T]:
        """Sends `body` as the next round's request, and returns each site's reply as a `kind`."""
        self.round += 1
        path = f"{self._route}/rounds/{self.round}"
        return await self._from_all("round", path, body, kind, self._patience[1])

    def has_closed_itself(self) -> None:
        """Notes that the run needs no closing. A plan's run ends with its last conclusion."""
        self._opened.clear()

    async def add_up(self, adder: int, body: bytes) -> Signed:
        """Has the site at the position `adder` add up this round's replies, and returns its sum."""
        path, seconds = f"{self._route}/sums/{self.round}", self._patience[1]
        return await self._links[adder].ask("sum", "PUT", path, body, Signed, seconds)

    async def close(self, *, is_patient: bool = False) -> None:
        """Asks the sites to free the run's memory. It ignores a failure, as they drop it in time
        anyway.
        """
        closing = [
            link.ask("close", "DELETE", f"/v1/{self._path}", b"", Closed, retry_seconds=0)
            for link in self._opened
        ]
        with suppress(TimeoutError):
            async with asyncio.timeout(None if is_patient else _CLOSE_SECONDS):
                await asyncio.gather(*closing, return_exceptions=True)

    async def _from_all(
        self, action: str, path: str, body: bytes, kind: type[T], seconds: float
    ) -> list[T]:
        async def one(link: SiteLink) -> T | SitefitError:
            try:
                reply = await link.ask(
                    action, "PUT", path, body, kind, seconds, self._design, self._patience[1]
                )
            except SitefitError as error:
                self.report(Event("stopped", self.round, link.site.name, error=error))
                return error
            self._opened.add(link)
            self.report(Event("answered", self.round, link.site.name, expires=link.expires))
            return reply

        answers = await asyncio.gather(*map(one, self._links))
        errors = [answer for answer in answers if isinstance(answer, SitefitError)]
        if errors:
            first, *others = sorted(errors, key=lambda error: error.code in ("run-lost", "busy"))
            if others:
                also = ", ".join(f"{other.site} ({other.code})" for other in others)
                first.next_step = advice("{} Also stopped at: {}.", advice_of(first), also)
            raise first
        return [answer for answer in answers if not isinstance(answer, SitefitError)]


async def run_until_done(
    work: Callable[[Attempt], Awaitable[T]],
    study_id: str,
    links: Sequence[SiteLink],
    report: Listener,
    timeout: float,
    *,
    is_first_contact: bool = True,
) -> tuple[T, str]:
    """Calls `work` with a new run. Returns what it returned, and the id of that run.

    It starts again after each of up to five lost runs. It also does so while a site is busy, until
    `timeout` has passed, or without limit for local sites. Any other error is raised.
    """
    started, lost = time.monotonic(), 0
    are_local = all(link.is_local for link in links)
    while True:
        patience = min(timeout, _FIRST_CONTACT_SECONDS if is_first_contact else _RESTART_SECONDS)
        attempt = Attempt(study_id, links, report, timeout, patience)
        # A local site would keep an unclosed run for a day. So closing waits, except on Ctrl-C.
        is_patient = are_local
        try:
            return await work(attempt), attempt.id
        except asyncio.CancelledError:
            is_patient = False
            raise
        except SitefitError as error:
            # A site that restarted has forgotten the run. Its queries will cost nothing again.
            lost += error.code == "run-lost"
            has_time = are_local or time.monotonic() - started < timeout
            is_queued = error.code == "busy" and has_time
            if not (is_queued or (error.code == "run-lost" and lost <= _MOST_LOST_RUNS)):
                raise
            report(Event("reopening", attempt.round, error.site, error.cause))
        finally:
            await attempt.close(is_patient=is_patient)
        is_first_contact = False
        await asyncio.sleep(_SPREAD.uniform(0, 1.0 if is_queued else 0.1))


def check_timeout(timeout: object) -> None:
    """Raises SetupError unless `timeout` is a positive number."""
    if not (isinstance(timeout, int | float) and timeout > 0):
        raise SetupError("The timeout must be positive.", "Give it in seconds.")


def stopped_by_rule(cause: str, next_step: str, site: str, rule: str) -> SiteRefused:
    """Returns the error for a fit that gave up because `rule` kept saying "too far"."""
    return SiteRefused(
        f"{'Its' if site else 'The'} rule `{rule}` refuses the steps that this fit needs. {cause}",
        f"{next_step} {'Its steward' if site else 'The stewards'} can also waive the rule.".strip(),
        site=site,
        code=rule,
    )
