"""One request, as a page function sees it."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from aiohttp import web

from sitefit_console.accounts import User
from sitefit_console.console import Console
from sitefit_console.forms import Form
from sitefit_console.rendering import render
from sitefit_console.sessions import form_token
from sitefit_console.steward import Steward
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_runtime.calls import StudyRecord

_STATUS = {
    "bad-form": 400,
    "forbidden": 403,
    "not-found": 404,
    "no-link": 404,
    "too-large": 413,
    "throttled": 429,
    "fault": 500,
    "worker-down": 503,
    "audit-down": 503,
    "console-store": 503,
}


@dataclass(frozen=True)
class Download:
    name: str
    content_type: str
    chunks: Iterator[bytes]


@dataclass
class PageRequest:
    console: Console
    path: str
    parts: Mapping[str, str]  # of the path, by the names in its route
    query: Mapping[str, str]
    address: str
    cookie: str  # a page may replace it
    user: User | None = None
    form: Form = field(default_factory=Form)
    problem: SitefitError | None = None  # shown at the top of the page
    outage: SitefitError | None = None  # why a part of the page is missing
    backlog: int = 0  # audit rows that the index does not have yet

    @property
    def steward(self) -> Steward:
        assert self.user is not None
        return self.acting_as(self.user.name)

    def acting_as(self, name: str) -> Steward:
        return Steward(self.console.home, self.console.log, name, self.address)

    def may(self, role: str) -> bool:
        return self.user is not None and self.user.is_at_least(role)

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
        """By id. Versions of a study often share a title, and then the id tells them apart."""
        plain = {id_: record.study.title for id_, record in self.studies.items()}
        uses = Counter(plain.values())
        return {id_: f"{t} ({id_[:6]})" if uses[t] > 1 else t for id_, t in plain.items()}

    def study_title(self, study: str) -> str:
        return self.titles.get(study, study[:12])

    def page(self, template: str, **values: Any) -> web.Response:
        frame: dict[str, Any] = {"waiting": 0, "open_flags": []}
        if self.user:
            frame["waiting"] = sum(each.state == "pending" for each in self.studies.values())
            with suppress(SitefitError):  # an error page must not need what has failed
                frame["open_flags"] = self.console.flags.open()
        text = render(
            template,
            request=self,
            form=self.form,
            form_token=form_token(self.cookie),
            site_name=self.console.home.settings.name,
            notice=self.console.notices.pop(self.cookie, ""),
            **frame | values,
        )
        status = _STATUS.get(self.problem.code, 422) if self.problem else 200
        return web.Response(text=text, content_type="text/html", status=status)

    def go(self, location: str, notice: str = "") -> web.Response:
        if notice:
            self.console.notices[self.cookie] = notice
        return web.Response(status=303, headers={"Location": location})


def not_found(what: str) -> SetupError:
    return SetupError(f"There is no such {what}.", "Check the address.", code="not-found")
