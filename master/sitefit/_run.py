"""Drives a fit. The master only carries replies between sites; it never chooses a query."""

import asyncio
import random
import secrets
import time
from collections.abc import Sequence
from contextlib import suppress

from msgspec.structs import replace

from sitefit import _column_order
from sitefit._blocking import wait_for
from sitefit._link import SiteLink, links_to
from sitefit._master import Master
from sitefit._progress import Event, Listener, listener
from sitefit._result import Result
from sitefit._standing import require_own
from sitefit._study import Study, require_study
from sitefit_methods.registry import describe
from sitefit_methods.rounds import Solver
from sitefit_protocol import arrays
from sitefit_protocol.encoding import pack
from sitefit_protocol.errors import FitError, SetupError, SitefitError, SiteRefused
from sitefit_protocol.limits import ROUND_SECONDS
from sitefit_protocol.messages import Closed, RoundRequest, Signed
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.transcript import Transcript

_FIRST_CONTACT_SECONDS = 3.0
_RESTART_SECONDS = 60.0  # how long a site that was answering may be away
_CLOSE_SECONDS = 2.0
_MOST_LOST_RUNS = 5
_SPREAD = random.SystemRandom()


def run(study: Study, *, progress: bool | None = None, timeout: float = ROUND_SECONDS) -> Result:
    """Fit a study across its sites, all of which must have approved it.

    It acts as the master whose key is in SITEFIT_HOME, and keeps the sites' receipts there. It also
    works where an event loop is running, as in Jupyter. Running a study again on the same data
    costs no budget.

    Args:
        study: A study whose sites were added with `sitefit add-site`.
        progress: Whether to print each round to standard error. By default it does so only in a
            terminal or a notebook.
        timeout: The seconds that a site may take over one round.

    Returns:
        The fit that pooling the sites' rows would give.

    Raises:
        SiteRefused: If a site has not approved the study, or one of its rules stops the fit.
        SiteUnavailable: If a site cannot be reached or trusted, or fails while working.
        FitError: If the pooled rows have no answer to the model.
        StudyError: If the study has no sites.
        SetupError: If there is no key in SITEFIT_HOME, or the study is another master's.
        ProtocolError: If a site's reply is forged or out of place.
    """
    return wait_for(run_async(study, progress=progress, timeout=timeout))


async def run_async(
    study: Study, *, progress: bool | None = None, timeout: float = ROUND_SECONDS
) -> Result:
    """`run` as a coroutine, with the same arguments, result and errors.

    Cancelling it closes the run at the sites, and keeps the receipts so far.
    """
    require_study(study)
    return await fit(study, Master.load(), listener(progress), timeout)


async def fit(
    study: Study, master: Master, report: Listener, timeout: float = ROUND_SECONDS
) -> Result:
    require_own(study, master)
    _column_order.require_as_proposed(study, master)
    if not (isinstance(timeout, int | float) and timeout > 0):
        raise SetupError("The timeout must be positive.", "Give it in seconds.")
    started, lost = time.monotonic(), 0
    retry_seconds = min(timeout, _FIRST_CONTACT_SECONDS)
    async with links_to(master, study._spec.sites, timeout) as links:
        while True:
            attempt = _Attempt(study, links, report, min(timeout, _RESTART_SECONDS))
            try:
                outcome = await attempt.solve(retry_seconds)
                break
            except SitefitError as error:
                # A site that restarted has forgotten the run. Its queries will cost nothing again.
                lost += error.code == "run-lost"
                is_queued = error.code == "busy" and time.monotonic() - started < timeout
                if not (is_queued or (error.code == "run-lost" and lost <= _MOST_LOST_RUNS)):
                    raise
                report(Event("reopening", attempt.rounds, error.site, error.cause))
            finally:
                await attempt.close()
            retry_seconds = min(timeout, _RESTART_SECONDS)
            await asyncio.sleep(_SPREAD.uniform(0, 1.0 if is_queued else 0.1))
    receipts = [receipt for link in links for receipt in link.receipts]
    return Result._of(study, outcome, attempt.id, attempt.rounds, receipts)


class _Attempt:
    """One run, from its openings to its last round."""

    def __init__(
        self, study: Study, links: Sequence[SiteLink], report: Listener, retry_seconds: float
    ) -> None:
        self.id = secrets.token_hex(16)
        self.rounds = 0
        self._study = study
        self._design = describe(study._method).design
        self._links = links
        self._report = report
        self._retry_seconds = retry_seconds
        self._path = f"/v1/studies/{study.id}/runs/{self.id}"
        self._opened: set[SiteLink] = set()

    async def solve(self, retry_seconds_to_open: float) -> Outcome:
        method = self._study._method
        transcript = Transcript(self._study._spec, self.id, self._design)
        replies = await self._from_all("open", self._path, b"", retry_seconds_to_open)
        transcript.add_openings(replies, method.revision)
        self._report(Event("round-done", 0, note=", ".join(self._study.sites)))

        solver, silent = Solver(method), []
        while solver.outcome is None:
            self.rounds += 1
            query = arrays.to_wire(solver.query.step, solver.query.arrays, solver.size)
            request = pack(RoundRequest(previous=tuple(replies), size=query.size))
            path = f"{self._path}/rounds/{self.rounds}"
            try:
                replies = await self._from_all("round", path, request, self._retry_seconds)
            except SiteRefused as error:
                if error.code == "budget" and solver.end_if_diverging():
                    continue
                raise
            step = transcript.add_replies(replies, query)
            if step.totals is not None:
                said = zip(self._study.sites, step.replies, strict=True)
                silent = [site for site, reply in said if not reply.design]
            too_far = [
                (link.site.name, reply.rule)
                for link, reply in zip(self._links, step.replies, strict=True)
                if reply.share is None
            ]
            notes = [f"too far for {site} (rule {rule})" for site, rule in too_far]
            self._report(Event("round-done", self.rounds, note=", ".join([query.step, *notes])))
            try:
                solver.advance(step.totals)
            except FitError as error:
                raise _as_site_refusal(error, too_far) from None
        doubts = _column_order.warnings(self._study, silent)
        return replace(solver.outcome, warnings=solver.outcome.warnings + doubts)

    async def close(self) -> None:
        """Frees the sites' memory. They would drop the run in time anyway."""
        closing = [
            link.ask("close", "DELETE", self._path, b"", Closed, retry_seconds=0)
            for link in self._opened
        ]
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLOSE_SECONDS):
                await asyncio.gather(*closing, return_exceptions=True)

    async def _from_all(
        self, action: str, path: str, body: bytes, retry_seconds: float
    ) -> list[Signed]:
        async def one(link: SiteLink) -> Signed | SitefitError:
            try:
                reply = await link.ask(
                    action, "PUT", path, body, Signed, retry_seconds, self._design
                )
            except SitefitError as error:
                return error
            self._opened.add(link)
            self._report(Event("answered", self.rounds, link.site.name))
            return reply

        answers = await asyncio.gather(*map(one, self._links))
        errors = [answer for answer in answers if isinstance(answer, SitefitError)]
        if errors:
            first, *others = sorted(errors, key=lambda error: error.code in ("run-lost", "busy"))
            if others:
                also = ", ".join(f"{other.site} ({other.code})" for other in others)
                first.next_step += f" Also stopped at: {also}."
            raise first
        return [answer for answer in answers if isinstance(answer, Signed)]


def _as_site_refusal(error: FitError, too_far: Sequence[tuple[str, str]]) -> SitefitError:
    """A solver that gave up after "too far" was stopped by a site's rule, so name both."""
    if error.code != "too-far" or not too_far:
        return error
    site, rule = too_far[0]
    return SiteRefused(
        f"Its rule `{rule}` refuses the steps that this fit needs. {error.cause}",
        f"{error.next_step} Its steward can also waive the rule.".strip(),
        site=site,
        code=rule,
    )
