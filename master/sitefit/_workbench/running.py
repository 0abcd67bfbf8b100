"""A run or a screening in the background, and what its page shows of it."""

import asyncio
from collections.abc import Sequence
from dataclasses import dataclass, field

from sitefit._master import Master
from sitefit._plans import check_final, chosen, fit_plan, screen
from sitefit._progress import Event, PlanProgress
from sitefit._result import Result
from sitefit._run import fit
from sitefit._standing import Standing
from sitefit._workbench import seen
from sitefit._workbench.stored_studies import StoredStudy
from sitefit_protocol.errors import SitefitError, SiteRefused


@dataclass
class Round:
    answered: set[str] = field(default_factory=set)
    stopped: dict[str, SitefitError] = field(default_factory=dict)  # by site
    note: str = ""

    def word_on(self, site: str) -> tuple[str, str] | None:
        """What the site did in this round, and the tone. None if nothing has come from it."""
        if error := self.stopped.get(site):
            usual = "no answer" if error.code == "unreachable" else "failed"
            return "refused" if isinstance(error, SiteRefused) else usual, "bad"
        return ("answered", "ok") if site in self.answered else None


class Running:
    def __init__(
        self,
        stored: StoredStudy,
        master: Master,
        only: list[str] | None = None,
        *,
        is_screening: bool = False,
        is_final: bool = False,
    ) -> None:
        study = stored.study
        check_final(study, is_final)
        self._is_final = is_final
        self.sites, self.is_screening = study.sites, is_screening
        self.analyses = [
            name for name in chosen(study, only) if name in study._spec.analyses or not is_screening
        ]
        self.plan = PlanProgress(self.analyses)
        self.rounds = {0: Round()}  # of the present run. The openings are round 0
        self.reopened = ""
        self.run = ""  # the name of its result, once that is kept
        self.is_done = False
        self.error: SitefitError | None = None
        self._shown: dict[str, seen.Seen] = {}  # by site
        self._standings: Sequence[Standing] = ()  # that the sites gave after a follow-up
        self._task = asyncio.create_task(self._work(stored, master))

    @property
    def is_over(self) -> bool:
        return self._task.done()

    @property
    def was_stopped(self) -> bool:
        return self._task.cancelled()

    async def stop(self) -> None:
        """Returns once the sites have been told and the receipts kept."""
        self._task.cancel()
        await asyncio.wait([self._task])

    async def _work(self, stored: StoredStudy, master: Master) -> None:
        study, note = stored.study, self._note
        try:
            if self.is_screening:
                stored.keep_screening(await screen(study, master, report=note))
            elif study.analyses:
                fitting = fit_plan(study, master, note, only=self.analyses, final=self._is_final)
                results = await fitting
                self.run, self._standings = stored.keep(results), results._standings
            else:
                self._keep_single(stored, await fit(study, master, note))
            self.is_done = True
        except SitefitError as error:
            self.error = error
            # In sealed rounds a refusal arrives as an answer, and is read only at the end.
            last = self.rounds[max(self.rounds)]
            if error.site and not last.stopped:
                last.stopped[error.site] = error
        finally:
            stored.learn(study.id, self._shown)
            if self._standings:
                stored.remember(study.id, self._standings)

    def _keep_single(self, stored: StoredStudy, result: Result) -> None:
        self.run = stored.keep(result)
        self.rounds = {
            number: each for number, each in self.rounds.items() if number <= result.rounds
        }

    def _note(self, event: Event) -> None:
        self.plan.follow(event)
        if event.kind in ("answered", "stopped") and event.round == 0 and len(self.rounds) > 1:
            self.rounds = {0: Round()}  # a plan has opened a further run
        self.rounds.setdefault(event.round, Round())  # the draw of an adder ends with no event
        if event.kind == "reopening":
            self.rounds = {0: Round()}
            self.reopened = f"Site {event.site}: {event.note} Starting again."
        elif event.kind == "finished":
            self.reopened = ""
        elif event.kind == "outdated":
            self.reopened = "A site's rows have changed, so the analyses before that run again."
        elif event.kind == "answered":
            self.rounds[event.round].answered.add(event.site)
            self.rounds[event.round].stopped.pop(event.site, None)
            self._shown[event.site] = seen.approved_until(event.expires)
        elif event.kind == "stopped" and event.error:
            self.rounds[event.round].stopped[event.site] = event.error
            if shown := seen.from_refusal(event.error):
                self._shown[event.site] = shown
        elif event.kind == "round-done":
            self.rounds[event.round].note = event.note
            self.rounds[event.round + 1] = Round()
