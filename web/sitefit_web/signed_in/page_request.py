"""One request, as a page function sees it, and what it needs of the server that it came to."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from aiohttp import web

from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_web.signed_in.accounts import Accounts, Actor, User
from sitefit_web.signed_in.entrance import Entrance
from sitefit_web.signed_in.forms import Form
from sitefit_web.signed_in.sessions import Sessions, form_token
from sitefit_web.signed_in.waiting import Waiting

_STATUS = {
    "bad-form": 400,
    "forbidden": 403,
    "unknown-state": 403,
    "bad-token": 403,
    "provider-refused": 403,
    "not-found": 404,
    "no-link": 404,
    "too-large": 413,
    "throttled": 429,
    "fault": 500,
    "provider-down": 503,
    "provider-setup": 503,
    "worker-down": 503,
    "audit-down": 503,
    "console-store": 503,
    "hub-store": 503,
}

OUTCOME_PAGE_MINUTES = 5  # a browser comes for it at once, and it may hold a secret


class Place(Protocol):
    """The console or the hub."""

    name: str  # which of the two, in messages and in its log's actions
    purpose: str  # for its sign-in page
    accounts: Accounts
    sessions: Sessions
    entrance: Entrance
    notices: dict[str, str]  # by cookie: what to say on the next page
    outcome_pages: Waiting[web.Response]  # see `BasePageRequest.show_once`

    def link_url(self, token: str) -> str: ...

    def audit_failure(
        self, action: str, name: str, address: str, reason: str, detail: str = ""
    ) -> None: ...


@dataclass(frozen=True)
class Download:
    name: str
    content_type: str
    chunks: Iterator[bytes]


@dataclass(kw_only=True)
class BasePageRequest(ABC):
    path: str
    parts: Mapping[str, str]  # of the path, by the names in its route
    query: Mapping[str, str]
    address: str
    cookie: str  # a page may replace it
    user: User | None = None
    form: Form = field(default_factory=Form)
    problem: SitefitError | None = None  # shown at the top of the page

    @property
    @abstractmethod
    def place(self) -> Place: ...

    @abstractmethod
    def acting_as(self, name: str) -> Actor: ...

    @abstractmethod
    def render(self, template: str, **values: Any) -> str: ...

    @abstractmethod
    def prepare(self) -> None:
        """Before a page is shown to a user who is signed in."""

    @property
    def actor(self) -> Actor:
        assert self.user is not None
        return self.acting_as(self.user.name)

    def may(self, role: str) -> bool:
        return self.user is not None and self.place.accounts.has_role(self.user, role)

    def page(self, template: str, **values: Any) -> web.Response:
        text = self.render(
            template,
            request=self,
            form=self.form,
            form_token=form_token(self.cookie),
            notice=self.place.notices.pop(self.cookie, ""),
            **values,
        )
        status = _STATUS.get(self.problem.code, 422) if self.problem else 200
        return web.Response(text=text, content_type="text/html", status=status)

    def go(self, location: str, notice: str = "") -> web.Response:
        if notice:
            self.place.notices[self.cookie] = notice
        return web.Response(status=303, headers={"Location": location})

    def show_once(self, path: str, page: web.Response) -> web.Response:
        """Answer a form that changed something with a page that cannot be made a second time.

        A page with a new one-time link is an example. If it were the form's direct answer, a
        reload would send the form again, and the second link would cancel the first. So the
        browser is sent to `path`, where it gets `page` once. A reload gets the usual page there.
        """
        self.place.outcome_pages.put(f"{self.cookie} {path}", page)
        return self.go(path)

    def take_outcome_page(self) -> web.Response | None:
        """The page that `show_once` left for this browser at this path, if there is one."""
        return self.place.outcome_pages.take(f"{self.cookie} {self.path}")


def not_found(what: str) -> SetupError:
    return SetupError(f"There is no such {what}.", "Check the address.", code="not-found")
