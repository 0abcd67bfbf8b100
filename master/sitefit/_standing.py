"""Proposing a study, and asking where it stands at each site."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, replace

from msgspec import UNSET

from sitefit import _column_order
from sitefit._hubs import departures
from sitefit._kept_runs import KeptRuns
from sitefit._link import SiteLink, links_to
from sitefit._master import Master
from sitefit._study import Study
from sitefit_protocol.advice import advice, command
from sitefit_protocol.cards import SiteCard
from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import SetupError, SitefitError, SiteUnavailable, StudyError
from sitefit_protocol.messages import Closed, Hello, Proposal, StudyStatus
from sitefit_protocol.sealed.draw import has_adder
from sitefit_protocol.study import StudySpec
from sitefit_protocol.text import time_text

_TIMEOUT_SECONDS = 30
_RETRY_SECONDS = 0.5
_TOO_OLD_TO_ROUND = (
    "It runs an earlier release of sitefit, which cannot read a plan of version 3.",
    "Ask its IT to upgrade sitefit, and then propose the plan again.",
)


@dataclass(frozen=True)
class Standing:
    """Where a study stands at one site, or the error that kept the site from saying so."""

    site: str
    state: str  # a study's state, or "not proposed", "reachable" or "error"
    expires: float | None = None
    reason: str = ""
    error: SitefitError | None = None
    counts_left: int | None = None  # this month, if it is an approved catalogue
    follow_ups_left: int | None = None  # if it has approved a rounded plan with follow-ups

    @property
    def note(self) -> str:
        """The words that are shown beside the state, such as an expiry date or the error."""
        if self.error:
            return f"{self.error.cause} {self.error.next_step}"
        if self.expires and self.state == "approved":
            left = self.follow_ups_left
            follow_ups = f"with {left} follow-up{'s' * (left != 1)} left" * (left is not None)
            return ", ".join(
                filter(None, [f"until {time_text(self.expires)}", self.quota_note, follow_ups])
            )
        return self.reason

    @property
    def quota_note(self) -> str:
        """How many counts a catalogue has left this month, in words, or ""."""
        left = self.counts_left
        return "" if left is None else f"{left:,} count{'s' * (left != 1)} left this month"


def require_own(study: Study, master: Master) -> None:
    """Raises StudyError if the study has no sites, and SetupError if it is another master's."""
    spec = study._spec
    if not spec.sites or spec.master is None:
        raise StudyError(
            "The study has no sites yet.",
            advice(
                "Add their cards with {}, or try it on your own rows with {}.",
                command("add-site"),
                command("dry-run"),
            ),
        )
    if spec.master.id != master.card.id:
        raise SetupError(
            f"The study's master is {spec.master.name}, whose key is not yours.",
            "Set SITEFIT_HOME to that master's folder, or add a site again to make it your own.",
        )


async def check_sites(
    sites: tuple[SiteCard, ...], master: Master, path: str = "/v1/hello"
) -> list[Standing]:
    """Returns, for each site, whether it answers this master at all."""

    async def one(link: SiteLink) -> Standing:
        try:
            await link.ask("hello", "GET", path, b"", Hello, _RETRY_SECONDS)
        except SitefitError as error:
            return Standing(link.site.name, "error", error=error)
        return Standing(link.site.name, "reachable")

    async with links_to(master, sites, _TIMEOUT_SECONDS) as links:
        return await asyncio.gather(*map(one, links))


async def propose(study: Study, master: Master) -> list[Standing]:
    """Proposes a study at its sites, and returns where it stands at each.

    It is safe to repeat, since a site that has the study just says where it stands.
    """
    _column_order.require_as_proposed(study, master)
    require_own(study, master)
    spec = study._spec
    if master.home:
        KeptRuns(master.home).note_amendment(spec)
    prefix = await _prefix_for_proposal(spec, master)
    content = {key: each for key, each in spec.to_dict().items() if key != "follow_ups"}
    body = pack(Proposal(study=content))
    standings = await _ask_all(study, master, "propose", "PUT", body, prefix=prefix)
    codes = {each.error and each.error.code for each in standings}
    if None in codes and "design" not in codes:
        _column_order.remember(study, master)
    return standings


async def retract(study: Study, master: Master) -> list[Standing]:
    """Takes a proposal back wherever it is still pending, and returns where it then stands.

    It is safe to repeat.
    """
    standings = await _ask_all(study, master, "retract", "DELETE", b"")
    if not any(each.error for each in standings):
        _column_order.forget(study, master)
    return standings


async def status(study: Study, master: Master) -> list[Standing]:
    """Returns where a study stands at each of its sites."""
    return await _ask_all(study, master, "status", "GET", b"")


async def status_over(links: Sequence[SiteLink], study: Study) -> list[Standing]:
    """Like `status`, on the links of a run that is under way."""

    async def one(link: SiteLink) -> Standing:
        path = f"/v1/studies/{study.id}"
        try:
            async with asyncio.timeout(None if link.is_local else _TIMEOUT_SECONDS):
                said = await link.ask("status", "GET", path, b"", StudyStatus, _RETRY_SECONDS)
        except TimeoutError:
            return Standing(link.site.name, "error", error=SiteUnavailable("It did not answer."))
        except SitefitError as error:
            return Standing(link.site.name, "error", error=error)
        return _as_standing(link.site.name, said)

    return await asyncio.gather(*map(one, links))


def _as_standing(site: str, said: StudyStatus) -> Standing:
    return Standing(
        site,
        said.state,
        said.expires,
        said.reason,
        counts_left=None if said.counts_left is UNSET else said.counts_left,
        follow_ups_left=None if said.follow_ups_left is UNSET else said.follow_ups_left,
    )


async def _prefix_for_proposal(spec: StudySpec, master: Master) -> str:
    """The route of a proposal tells the sites how the study will run. This picks the safest."""
    if has_adder(spec) and await _all_serve("/v1/drawn", spec.sites, master):
        return "/v1/drawn"
    if spec.is_plan or await _all_serve("/v1/sealed", spec.sites, master):
        return "/v1/sealed"
    return "/v1"


async def _all_serve(prefix: str, sites: tuple[SiteCard, ...], master: Master) -> bool:
    """A site that cannot be reached is taken to be current, so that doubt never weakens a study."""
    standings = await check_sites(sites, master, f"{prefix}/hello")
    return not any(each.error and each.error.code == "no-route" for each in standings)


async def _is_too_old(site: SiteCard, spec: StudySpec, master: Master) -> bool:
    """A site does not say why it cannot take a plan. Version 3 came with the route /v1/drawn."""
    return spec.version >= 3 and not await _all_serve("/v1/drawn", (site,), master)


async def _ask_all(
    study: Study, master: Master, action: str, method: str, body: bytes, *, prefix: str = "/v1"
) -> list[Standing]:
    require_own(study, master)
    path = f"{prefix}/studies/{study.id}"

    async def one(link: SiteLink) -> Standing:
        try:
            if action == "retract":
                await link.ask(action, method, path, body, Closed, _RETRY_SECONDS)
                return Standing(link.site.name, "not proposed")
            said = await link.ask(action, method, path, body, StudyStatus, _RETRY_SECONDS)
        except SitefitError as error:
            if error.code == "bad-proposal" and await _is_too_old(link.site, study._spec, master):
                error.cause, error.next_step = _TOO_OLD_TO_ROUND
            if action != "propose" and error.code == "no-study":
                return Standing(link.site.name, "not proposed")
            return Standing(link.site.name, "error", error=error)
        return _as_standing(link.site.name, said)

    async with links_to(master, study._spec.sites, _TIMEOUT_SECONDS) as links:
        standings = await asyncio.gather(*map(one, links))
    # A site with a port of its own can still be reached after it has left, and only turns us away.
    turned_away = {e.site for e in standings if e.error and e.error.code == "unregistered"}
    left = await departures(master, (e for e in study._spec.sites if e.name in turned_away))
    return [replace(each, error=left.get(each.site, each.error)) for each in standings]
