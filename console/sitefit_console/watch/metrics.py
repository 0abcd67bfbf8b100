"""Prometheus metrics. A label's value comes from a closed list, or names an approved study."""

from collections.abc import Iterable
from itertools import product

from prometheus_client import CollectorRegistry, Counter, Histogram, disable_created_metrics

from sitefit_console.runs import is_plan_conclusion, refusals_in
from sitefit_console.vocabulary import REASONS, REQUEST_DECISIONS, REQUESTS, is_request
from sitefit_gateway.audit.rows import Row

_OTHER = "other"
_LATENCY_SECONDS = (0.005, 0.02, 0.1, 0.5, 2, 10, 60, 300)


class Counters:
    """Counted from audit rows, so they agree with the log and cover every gateway."""

    def __init__(self) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self.registry = CollectorRegistry()
        requests = Counter(
            "sitefit_requests", "Requests.", ["action", "decision"], registry=self.registry
        )
        denials = Counter(
            "sitefit_denials",
            "Requests, and steps of a plan's analyses, that were not allowed.",
            ["reason"],
            registry=self.registry,
        )
        latency = Histogram(
            "sitefit_request_seconds",
            "From an allowed request's arrival until its reply was ready.",
            ["action"],
            buckets=_LATENCY_SECONDS,
            registry=self.registry,
        )
        self._rows = Counter("sitefit_audit_rows", "Audit rows written.", registry=self.registry)
        self._numbers = Counter(
            "sitefit_released_numbers", "Numbers that left in shares.", registry=self.registry
        )
        # Every series exists from the start: none can be added, and rates have a zero to start at.
        kinds = product([*REQUESTS, _OTHER], [*REQUEST_DECISIONS, _OTHER])
        self._requests = {kind: requests.labels(*kind) for kind in kinds}
        self._denials = {reason: denials.labels(reason) for reason in [*REASONS, _OTHER]}
        self._latency = {action: latency.labels(action) for action in [*REQUESTS, _OTHER]}

    def count(self, rows: Iterable[Row]) -> None:
        for row in rows:
            self._rows.inc()
            if not is_request(row):
                continue
            action = row.action if row.action in REQUESTS else _OTHER
            decision = row.decision if row.decision in REQUEST_DECISIONS else _OTHER
            self._requests[action, decision].inc(row.requests)
            self._numbers.inc(row.numbers)  # a plan's round may refuse one step and answer others
            if decision == "allowed" and not is_plan_conclusion(row):
                self._latency[action].observe(row.micros / 1e6)
            for each in refusals_in(row):
                self._denials.get(each.reason, self._denials[_OTHER]).inc(each.times)
