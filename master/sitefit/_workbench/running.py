"""A run in the background, and what its page shows of it."""

import asyncio
from dataclasses import dataclass, field

from sitefit._master import Master
from sitefit._progress import Event
from sitefit._result import Result
from sitefit._run import fit
from sitefit._workbench.shelf import Entry
from sitefit_protocol.errors import SitefitError


@dataclass
class Round:
    answered: set[str] = field(default_factory=set)
    note: str = ""


class Running:
    def __init__(self, entry: Entry, master: Master) -> None:
        self.sites = entry.study.sites
        self.rounds = {0: Round()}  # the openings are round 0
        self.reopened = ""
        self.result: Result | None = None
        self.error: SitefitError | None = None
        self._task = asyncio.create_task(self._fit(entry, master))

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

    async def _fit(self, entry: Entry, master: Master) -> None:
        try:
            result = await fit(entry.study, master, self._note)
            entry.keep(result)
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
