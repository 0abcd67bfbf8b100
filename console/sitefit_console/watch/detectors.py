"""What counts as unusual. docs/steward.md lists these thresholds."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from statistics import median

from sitefit_console import vocabulary, wording
from sitefit_console.runs import VOLUME_OF_A_PLAN, Refusal, refusals_in
from sitefit_console.watch.flags import Signal
from sitefit_console.watch.index import DAY, HOUR, MINUTE, Index
from sitefit_console.watch.totals import volume_by_hour
from sitefit_gateway.audit.rows import Row
from sitefit_runtime.calls import StudyRecord

NEARLY_SPENT = 0.8
_VOLUME_TIMES_USUAL = 10
_SMALLEST_VOLUME = 200  # requests in an hour
_USUAL_DAYS = 30
_FEWEST_USUAL_HOURS = 3
_MOST_SUBJECTS = 10_000
_MOST_TITLES = 10
_RULES_ON_A_FITS_STEPS = ("likelihood", "weight", "finite", "overflow")


@dataclass
class _Window:
    signals: deque[Signal] = field(default_factory=deque)
    count: int = 0
    held_back: int = 0  # how many of the latest signals have not been passed on


class _Bursts:
    """Passes a subject's signals on only while it has had `count` of them within `seconds`."""

    def __init__(self, count: int, seconds: float) -> None:
        self._count = count
        self._seconds = seconds
        self._windows: dict[tuple[str, str], _Window] = {}

    def add(self, signal: Signal, part: str = "") -> list[Signal]:
        """Signals about different parts of one subject are counted apart."""
        about = signal.subject, part
        window = self._windows[about] = self._windows.pop(about, _Window())
        if len(self._windows) > _MOST_SUBJECTS:
            del self._windows[next(iter(self._windows))]
        window.signals.append(signal)
        window.count += signal.count
        window.held_back += 1
        while window.signals[0].at < signal.at - self._seconds or len(window.signals) > self._count:
            window.count -= window.signals.popleft().count
        if window.count < self._count:
            return []
        passed, window.held_back = list(window.signals)[-window.held_back :], 0
        return passed


class Detectors:
    def __init__(self, index: Index) -> None:
        self._index = index
        self._denials = _Bursts(20, 5 * MINUTE)
        self._all_denials = _Bursts(200, 5 * MINUTE)
        self._unknown_studies = _Bursts(10, 5 * MINUTE)
        self._rule_refusals = _Bursts(5, HOUR)
        self._refused_steps_of_plans = _Bursts(10, HOUR)
        self._runs_with_a_refusal: deque[tuple[str, str]] = deque(maxlen=_MOST_SUBJECTS)
        self._sign_ins = _Bursts(5, 15 * MINUTE)

    def signals(self, rows: Sequence[Row]) -> Iterator[Signal]:
        """The rows must be in the index already."""
        from_masters = []
        for row in rows:
            if not vocabulary.is_request(row):
                yield from self._of_act(row)
                continue
            if row.actor and row.address != "several":
                from_masters.append(row)
            if row.decision == "denied":
                yield from self._of_denial(row)
            else:
                for refusal in refusals_in(row):
                    yield from self._of_refusal(row, refusal)
        yield from _new_addresses(from_masters)
        yield from self._volumes(from_masters)

    def _of_denial(self, row: Row) -> Iterator[Signal]:
        source = "several addresses" if row.address == "several" else row.address
        burst = _signal("denials", row.address, f"Requests from {source} were denied.", row)
        yield from self._denials.add(burst)
        summary = "Many requests were denied, counting all addresses together."
        yield from self._all_denials.add(replace(burst, subject="all", summary=summary))
        who = row.actor_name
        if row.reason == "token-replayed":
            summary = f"A request of {who} came again, from {row.address}."
            yield _signal("replay", row.actor, summary, row)
        elif row.reason == "altered":
            summary = f"Bytes that came {row.address} were altered or replayed."
            yield _signal("hub", row.address, summary, row)
        elif row.reason == "not-own-study":
            summary = f"{who} asked for a study that belongs to another investigator."
            yield _signal("foreign-study", row.actor, summary, row)
        elif row.reason == "unknown-study":  # once is just asking before proposing
            summary = f"{who} asked again and again for studies that they never proposed."
            yield from self._unknown_studies.add(_signal("foreign-study", row.actor, summary, row))

    def _of_refusal(self, row: Row, refusal: Refusal) -> Iterator[Signal]:
        reason, why = refusal.reason, vocabulary.reason_text(refusal.reason)
        summary = f"Rounds asked for by {row.actor_name} were not answered. The latest: {why}."
        if reason in vocabulary.SHARE_CHECKS:
            yield _of_study("share-check", summary, row)
        elif reason in vocabulary.RULES and refusal.analysis:
            yield from self._of_rule_in_a_plan(row, refusal)
        elif reason in vocabulary.RULES:
            yield from self._rule_refusals.add(_of_study("rule-refusals", summary, row))
        if reason == "budget":
            yield _of_study("budget", "What is left of it does not cover another round.", row)

    def _of_rule_in_a_plan(self, row: Row, refusal: Refusal) -> Iterator[Signal]:
        """An honest paper may have many analyses that are each refused once, in the same run.

        So a run counts once towards its study's refusals. Steering within a run still shows, as
        refusals of one analysis again and again, or as refused steps in the fits of several.
        """
        summary = (
            f"Analyses asked for by {row.actor_name} were refused. The latest: "
            f"{refusal.analysis}. {vocabulary.reason_text(refusal.reason)}."
        )
        # With an occasion, the flag counts a refusal once even if several bursts pass it on.
        occasion = f"{row.row_hash}/{refusal.analysis}"
        signal = replace(_of_study("rule-refusals", summary, row), occasion=occasion)
        if (row.study, row.run) not in self._runs_with_a_refusal:
            self._runs_with_a_refusal.append((row.study, row.run))
            yield from self._rule_refusals.add(signal)
        yield from self._rule_refusals.add(signal, refusal.analysis)
        if refusal.reason in _RULES_ON_A_FITS_STEPS:
            yield from self._refused_steps_of_plans.add(signal)

    def _of_act(self, row: Row) -> Iterator[Signal]:
        match row.action, row.decision:
            case "study.suspend", "done" if row.actor == "sitefit":
                why = "It had too many refusals."
                if row.reason == "upgrade":
                    why = "An upgrade changed what it releases, so it needs a new approval."
                yield _of_study("suspended", why, row)
            case "study.refresh", "failed":
                why = vocabulary.reason_text(row.reason)
                yield _of_study("refresh", f"{why} ({row.reason}).", row)
            case "consortium.add", "failed" if row.reason == "swapped-card":
                summary = "A roster has another card in the place of this site's."
                yield _signal("hub", "roster", summary, row)
            case "consortium.add", "done" if row.actor == "schedule":
                yield _signal("roster", "", "A consortium's members have changed at its hub.", row)
            case "console.sign-in", "failed":
                summary = f"Sign-ins to the console from {row.address} failed."
                yield from self._sign_ins.add(_signal("sign-ins", row.address, summary, row))

    def _volumes(self, rows: Sequence[Row]) -> Iterator[Signal]:
        latest = {(row.actor, row.at // 10**6 // HOUR * HOUR): row for row in rows}
        for (master, hour), row in latest.items():
            count = sum(volume_by_hour(self._index, master, hour, hour))
            if count < _SMALLEST_VOLUME:
                continue
            earlier = volume_by_hour(self._index, master, hour - _USUAL_DAYS * DAY, hour - 1)
            usual = median(earlier) if len(earlier) >= _FEWEST_USUAL_HOURS else None
            if usual and count >= _VOLUME_TIMES_USUAL * usual:
                summary = (
                    f"{row.actor_name} made {count:,} requests within an hour. "
                    f"In an hour when they are active, they usually make {usual:,.0f}. "
                    f"A whole run of a plan counts as {VOLUME_OF_A_PLAN}."
                )
                yield replace(_signal("volume", master, summary, row), count=1, occasion=str(hour))


def budgets(records: Iterable[StudyRecord], releases: Sequence[Row]) -> Iterator[Signal]:
    """Once for each budget. The figures stay out, since a budget follows from a row count."""
    latest = {row.study: row for row in releases}
    for record in records:
        approval = record.approval
        if not approval or approval.is_for_one_fit or record.id not in latest:
            continue
        if approval.spent >= NEARLY_SPENT * approval.budget:
            summary = f"At least {NEARLY_SPENT:.0%} of it is spent."
            signal = _of_study("budget", summary, latest[record.id])
            yield replace(signal, occasion=f"{approval.frozen_at}/{approval.budget}")


def far_figures(records: Iterable[StudyRecord], rounds: Sequence[Row]) -> Iterator[Signal]:
    """Once for each finding. An auditor reads flags too, so the variables stay out."""
    latest = {row.study: row for row in rounds}
    for record in records:
        if record.approval and record.unusual and record.id in latest:
            summary = (
                "A mean or event rate here is far from the other sites'. That is usually a wrong "
                "unit or code. The study's page tells a steward which."
            )
            occasion = f"{record.approval.frozen_at}/{len(record.unusual)}"
            yield replace(_of_study("unusual-data", summary, latest[record.id]), occasion=occasion)


def expiring_approvals(records: Iterable[StudyRecord], now: float) -> Iterator[Signal]:
    """Once for each date of expiry, so an approval that was renewed gets a new flag in its time."""
    for each in records:
        if each.approval and (summary := wording.expiry_warning(each)):
            occasion = str(each.approval.expires)
            yield Signal("expiring", each.id, summary, now, study=each.id, occasion=occasion)


def plans_with_every_digit(records: Iterable[StudyRecord], upgraded_at: float) -> Iterator[Signal]:
    """One signal for all that were approved before the upgrade, when no steward was warned."""
    titles = [
        f"“{each.study.title}”"
        for each in records
        if each.approval and each.study.is_plan and not each.study.is_rounded
        if (each.decided_at or 0) < upgraded_at
    ]
    if len(titles) > _MOST_TITLES:
        titles[_MOST_TITLES:] = [f"and {len(titles) - _MOST_TITLES:,} more"]
    if titles:
        summary = f"These were approved before results could be rounded: {', '.join(titles)}."
        yield Signal("every-digit", "plans", summary, upgraded_at, occasion="upgrade")


def _new_addresses(rows: Sequence[Row]) -> Iterator[Signal]:
    first: dict[tuple[str, str], Row] = {}
    for row in rows:
        first.setdefault((row.actor, row.address), row)
    for (master, address), row in first.items():
        summary = f"{row.actor_name} called from {address} for the first time."
        yield replace(_signal("new-address", master, summary, row), count=1, occasion=address)


def _signal(kind: str, subject: str, summary: str, row: Row) -> Signal:
    """The row of a plan's conclusion stands for no request, and counts once."""
    return Signal(kind, subject, summary, row.at / 1e6, (row.seq,), max(row.requests, 1))


def _of_study(kind: str, summary: str, row: Row) -> Signal:
    return replace(_signal(kind, row.study, summary, row), study=row.study)
