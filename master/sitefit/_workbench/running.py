"""A run in the background, and what its page shows of it."""

import asyncio
from dataclasses import dataclass, field

from sitefit._master import Master
from sitefit._progress import Event
from sitefit._result import Result
from sitefit._run import fit
from sitefit._workbench.stored_studies import StoredStudy
from sitefit_protocol.errors import SitefitError


@dataclass
class Round:
    answered: set[str] = field(default_factory=set)
    note: str = ""


class Running:
    def __init__(self, stored: StoredStudy, master: Master) -> None:
        self.sites = stored.study.sites
        self.rounds = {0: Round()}  # the openings are round 0
        self.reopened = ""
        self.result: Result | None = None
        self.error: SitefitError | None = None
        self._task = asyncio.create_task(self._fit(stored, master))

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

    async def _fit(self, stored: StoredStudy, master: Master) -> None:
        try:
            result = await fit(stored.study, master, self._note)
            stored.keep(result)
        except SitefitError as error:
            self.error = error
        else:
            self.rounds.pop(result.rounds + 1, None)
            self.result = result

    def _note(self, event: Event) -> None:
        if event.kind == "reopening":
            self.rounds = {0: Round()}
            self.reopened = f"Site {event.site}: {event.note} Starting again."
        elif event.kind == "answered":
            self.rounds[event.round].answered.add(event.site)
        else:
            self.rounds[event.round].note = event.note
            self.rounds[event.round + 1] = Round()
