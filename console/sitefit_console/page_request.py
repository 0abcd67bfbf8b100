"""One request to the console, as a page function sees it."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from sitefit_console import revisions
from sitefit_console.console import Console
from sitefit_console.lines import Line, lines_of
from sitefit_console.names import names_at, titles_of
from sitefit_console.rendering import render
from sitefit_console.runs import belongs_to_a_run
from sitefit_console.steward import Steward
from sitefit_console.watch.search import events_of
from sitefit_console.watch.totals import find_runs
from sitefit_gateway.audit.rows import Row
from sitefit_protocol.errors import SitefitError
from sitefit_runtime.calls import StudyRecord
from sitefit_web.signed_in.page_request import BasePageRequest


@dataclass(kw_only=True)
class PageRequest(BasePageRequest):
    console: Console
    # Why a part of the page is missing. A copy of the request finds that out afresh.
    outage: SitefitError | None = field(default=None, init=False)
    backlog: int = 0  # audit rows that the index does not have yet

    @property
    def place(self) -> Console:
        return self.console

    @property
    def steward(self) -> Steward:
        assert self.user is not None
        return self.acting_as(self.user.name)

    def acting_as(self, name: str) -> Steward:
        return Steward(self.console.home, self.console.log, name, self.address)

    @cached_property
    def studies(self) -> dict[str, StudyRecord]:
        """Newest first. Empty while the worker is down, so that the log can still be read."""
        try:
            return {record.id: record for record in self.console.studies()}
        except SitefitError as error:
            self.outage = error
            return {}

    @cached_property
    def titles(self) -> dict[str, str]:
        return titles_of(self.studies.values())

    def study_title(self, study: str) -> str:
        return self.titles.get(study, study[:12])

    def lines(self, rows: Sequence[Row], each_run_once: bool = False) -> list[Line]:
        """One for each request or act that these rows are of, or for each run if asked."""
        names, index = names_at(self.steward, self.titles), self.console.index
        of_runs = [row for row in rows if each_run_once and belongs_to_a_run(row)]
        runs = find_runs(index, {(row.study, row.run) for row in of_runs})
        return lines_of(events_of(self.console.log, index, rows), runs, names)

    def prepare(self) -> None:
        with suppress(SitefitError):  # pages that do not need the index still work
            self.backlog = self.console.follower.freshen()

    def render(self, template: str, **values: Any) -> str:
        frame: dict[str, Any] = {"waiting": 0, "open_flags": []}
        if self.user:
            frame["waiting"] = len(revisions.waiting(self.studies.values()))
            with suppress(SitefitError):  # an error page must not need what has failed
                frame["open_flags"] = self.console.flags.open()
        return render(template, site_name=self.console.home.settings.name, **frame | values)
