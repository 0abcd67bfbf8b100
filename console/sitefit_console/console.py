"""The console's parts, put together from a site's folder. Every page and chore works with them."""

import time
from contextlib import suppress

from aiohttp import web

from sitefit_console.address import console_url, link_url, provider_client
from sitefit_console.steward import Steward
from sitefit_console.store import open_accounts, open_state, read_mark, write_mark
from sitefit_console.watch import detectors
from sitefit_console.watch.chain import Chain
from sitefit_console.watch.flags import Flags
from sitefit_console.watch.follower import Follower
from sitefit_console.watch.hubs import Hubs
from sitefit_console.watch.index import Index
from sitefit_console.watch.metrics import Counters
from sitefit_gateway.audit.log import AuditLog, read_head
from sitefit_gateway.audit.rows import Entry
from sitefit_gateway.storage.schema import chain_head
from sitefit_network.access import RateLimit
from sitefit_protocol.errors import SitefitError
from sitefit_runtime import calls
from sitefit_runtime.home import SiteHome
from sitefit_runtime.worker_link import call_worker
from sitefit_web.signed_in.entrance import Entrance
from sitefit_web.signed_in.page_request import OUTCOME_PAGE_MINUTES
from sitefit_web.signed_in.sessions import Sessions
from sitefit_web.signed_in.waiting import Waiting

_LIST_SECONDS = 3.0  # a stuck worker must not take the audit pages down with it
_FREE_FAILURES = ("throttled", "unknown-state")
_DIGITS_MARK = "digits"  # set once the approvals of earlier releases have been looked through


class Console:
    name = "console"

    def __init__(self, home: SiteHome, log: AuditLog) -> None:
        self.home = home
        self.log = log
        self.purpose = f"Approve studies and read the audit log of {home.settings.name}."
        self.state = open_state(home)
        self.accounts = open_accounts(home)
        self.sessions = Sessions(self.state)
        self.entrance = Entrance(
            self.state,
            title=home.settings.name,
            url=console_url(home.settings),
            provider=provider_client(home),
            requires_second_factor=home.settings.sign_in.require_second_factor,
        )
        self.flags = Flags(self.state)
        self.index = Index(home)
        self.counters = Counters()
        self.chain = Chain(home, self.state)
        self.follower = Follower(log, self.state, self.index, self.studies, self.counters.count)
        self.notices: dict[str, str] = {}
        self.outcome_pages: Waiting[web.Response] = Waiting(OUTCOME_PAGE_MINUTES)
        self._schedule = Steward(home, log, "schedule")
        self.hubs = Hubs(self._schedule)
        self._free_rows = RateLimit(per_second=0.1, burst=50)
        self._started_at = time.time()

    def link_url(self, token: str) -> str:
        return link_url(self.home.settings, token)

    def studies(self) -> list[calls.StudyRecord]:
        return call_worker(self.home.admin_socket, calls.ListStudies(), _LIST_SECONDS)

    def worker_health(self) -> calls.Health | None:
        try:
            return self._schedule.health()
        except SitefitError:
            return None

    def audit_works(self) -> bool:
        """Whether a row could be appended now, found out without adding one."""
        try:
            with self.log.database.writing() as connection:
                connection.execute(chain_head.update().values(seq=chain_head.c.seq))
                return read_head(connection).is_signed_by(self.log.key.public)
        except SitefitError:
            return False

    def refresh_due(self) -> None:
        """A refresh that fails is in the audit log, and becomes a flag from there."""
        if self.worker_health():
            for study in self._schedule.due_refreshes():
                with suppress(SitefitError):
                    self._schedule.refresh(study)

    def flag_expiring_approvals(self) -> None:
        with suppress(SitefitError):  # if the worker is not up yet, the next call asks again
            if signals := list(detectors.expiring_approvals(self.studies(), time.time())):
                self.flags.record(signals)

    def flag_earlier_approvals(self) -> None:
        """Once in a site's life, at the first start of a release that can round results."""
        if read_mark(self.state, _DIGITS_MARK, False):
            return
        with suppress(SitefitError):  # if the worker is not up yet, the next call asks again
            self.flags.record(detectors.plans_with_every_digit(self.studies(), self._started_at))
            with self.state.writing() as database:
                write_mark(database, _DIGITS_MARK, True)

    def audit_failure(
        self, action: str, name: str, address: str, reason: str, detail: str = ""
    ) -> None:
        # These tries cost their sender nothing, so they must not be able to fill the disk.
        if reason in _FREE_FAILURES and not self._free_rows.allows(reason, time.monotonic()):
            return
        entry = Entry(action=action, actor=name, actor_name=name, address=address, detail=detail)
        entry.decision, entry.reason = "failed", reason
        self.log.append([entry])
