"""Keeps each hub told where this site stands, and fetches any change to its roster."""

import threading
import time
from contextlib import suppress

from sitefit_console.consortia import Consortia
from sitefit_console.steward import Steward
from sitefit_protocol.errors import SitefitError
from sitefit_protocol.hub.calls import Report
from sitefit_protocol.hub.consortia import Consortium
from sitefit_runtime.certificates import site_card

_REPORT_SECONDS = 60.0
_SECONDS_FOR_A_PAGE = 2.0

News = dict[str, Consortium | SitefitError]  # by name: as its hub has it, or why that is not known


class Hubs:
    def __init__(self, steward: Steward) -> None:
        self.out_of_touch = 0  # consortia whose hub did not answer, or lacks the gateway's link
        self._steward = steward
        self._consortia = Consortia(steward)
        self._turn = threading.Lock()
        self._told: list[Report] = []
        self._told_at = -_REPORT_SECONDS
        self._seq = 0
        self._news: News = {}
        self._asking: threading.Thread | None = None

    def news_for_a_page(self) -> tuple[News, bool]:
        """The latest news, and whether it is fresh. A hub that hangs must not hold a page up."""
        if not (self._asking and self._asking.is_alive()):
            self._asking = threading.Thread(target=self._refresh_quietly, daemon=True)
            self._asking.start()
        asking = self._asking
        asking.join(_SECONDS_FOR_A_PAGE)
        joined = self._consortia.joined()
        news = {name: each for name, each in self._news.items() if name in joined}
        return news, not asking.is_alive()

    def _refresh_quietly(self) -> None:
        with suppress(SitefitError):  # the worker is down, which the page finds for itself
            self.refresh()

    def refresh(self) -> News:
        with self._turn:
            self._consortia.tell_hubs_of_leaving()
            news: News = {}
            for name, membership in self._consortia.joined().items():
                try:
                    news[name] = self._consortia.refresh(membership)
                except SitefitError as error:
                    news[name] = error
            own = site_card(self._steward.home)
            self.out_of_touch = sum(
                isinstance(found, SitefitError)
                or not any(each.card == own and each.is_online for each in found.sites)
                for found in news.values()
            )
            self._news = news
        return news

    def refresh_if_due(self) -> None:
        """Each minute, and as soon as a plan's state changes, which always leaves an audit row."""
        now, seq = time.monotonic(), self._steward.log.head().seq
        is_due = now - self._told_at > _REPORT_SECONDS
        if is_due or seq != self._seq:
            self._seq = seq
            reports = list(map(self._consortia.report_for, self._consortia.joined().values()))
            if is_due or reports != self._told:
                self._told, self._told_at = reports, now
                self.refresh()
