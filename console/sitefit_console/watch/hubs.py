"""Keeps each hub told where this site stands, and fetches any change to its roster."""

import threading
import time

from sitefit_console.consortia import Consortia
from sitefit_console.steward import Steward
from sitefit_protocol.errors import SitefitError
from sitefit_protocol.hub.calls import Report
from sitefit_protocol.hub.consortia import Consortium
from sitefit_runtime.card import site_card

_REPORT_SECONDS = 60.0


class Hubs:
    def __init__(self, steward: Steward) -> None:
        self.out_of_touch = 0  # consortia whose hub did not answer, or lacks the gateway's link
        self._steward = steward
        self._consortia = Consortia(steward)
        self._turn = threading.Lock()
        self._told: list[Report] = []
        self._told_at = -_REPORT_SECONDS
        self._seq = 0

    def refresh(self) -> dict[str, Consortium | SitefitError]:
        """By name, each consortium as its hub has it, or why that is not known."""
        with self._turn:
            news: dict[str, Consortium | SitefitError] = {}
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
