"""Requests summed over a period, and runs, from the index."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import UTC, datetime

import msgspec

from sitefit_console.runs import Run
from sitefit_console.watch.index import DAY, HOUR, MINUTE, Index, read_run

_MOST_BARS = 62


@dataclass(frozen=True)
class Period:
    """Its ends are whole grains, in seconds since 1970."""

    since: int
    until: int
    grain: int

    @classmethod
    def latest(cls, count: int, grain: int) -> "Period":
        until = (int(time.time()) // grain + 1) * grain
        return cls(until - count * grain, until, grain)

    @property
    def bar_seconds(self) -> int:
        grains = (self.until - self.since) // self.grain
        if grains <= _MOST_BARS:
            return self.grain
        return -(-grains // (7 * _MOST_BARS)) * 7 * self.grain

    def label(self, start: int) -> str:
        at = datetime.fromtimestamp(start, UTC)
        if self.until - self.since > 300 * DAY:
            return f"{at.day} {at:%b %Y}"
        return f"{at:%H:%M}" if self.grain in (MINUTE, HOUR) else f"{at.day} {at:%b}"


@dataclass
class Tally:
    decisions: Counter[str] = field(default_factory=Counter)
    numbers: int = 0

    @property
    def requests(self) -> int:
        return self.decisions.total()


@dataclass(frozen=True)
class Totals:
    period: Period
    overall: Tally
    over_time: dict[int, Counter[str]]  # decisions, by the start of each bar
    by_master: list[tuple[str, Tally]]  # largest first; "" for strangers
    by_study: list[tuple[str, Tally]]
    # By reason and decision. A request of a plan counts once for each analysis that was refused.
    by_reason: list[tuple[tuple[str, str], int]]


def totals(index: Index, period: Period) -> Totals:
    bounds = (period.grain, period.since, period.until)
    step = period.bar_seconds
    over_time = {start: Counter[str]() for start in range(period.since, period.until, step)}
    for bar, decision, requests in index.store.select(
        "SELECT (start - ?) / ?, decision, sum(requests) FROM totals "
        "WHERE grain = ? AND start >= ? AND start < ? GROUP BY 1, 2",
        period.since,
        step,
        *bounds,
    ):
        over_time[period.since + bar * step][decision] = requests

    overall = Tally()
    masters: defaultdict[str, Tally] = defaultdict(Tally)
    studies: defaultdict[str, Tally] = defaultdict(Tally)
    reasons: Counter[tuple[str, str]] = Counter()
    for actor, study, decision, reason, requests, numbers, refusals in index.store.select(
        "SELECT actor, study, decision, reason, sum(requests), sum(numbers), sum(refusals) "
        "FROM totals WHERE grain = ? AND start >= ? AND start < ? GROUP BY 1, 2, 3, 4",
        *bounds,
    ):
        for tally in (overall, masters[actor], studies[study]):
            tally.decisions[decision] += requests
            tally.numbers += numbers
        if refusals:
            reasons[reason, decision] += refusals
    studies.pop("", None)
    return Totals(
        period, overall, over_time, _ranked(masters), _ranked(studies), reasons.most_common()
    )


def first_request_at(index: Index) -> float | None:
    rows = index.store.select("SELECT at FROM rows WHERE is_request ORDER BY seq LIMIT 1")
    return rows[0]["at"] / 1e6 if rows else None


def volume_by_hour(index: Index, master: str, first: int, last: int) -> list[int]:
    """For each hour from `first` to `last` in which the master made any request."""
    rows = index.store.select(
        "SELECT sum(volume) FROM totals "
        "WHERE grain = ? AND start BETWEEN ? AND ? AND actor = ? GROUP BY start",
        HOUR,
        first,
        last,
        master,
    )
    return [volume for (volume,) in rows if volume]


def latest_runs(index: Index, count: int, study: str | None = None) -> list[Run]:
    if study is None:
        rows = index.store.select("SELECT summary FROM runs ORDER BY first_seq DESC LIMIT ?", count)
    else:
        query = "SELECT summary FROM runs WHERE study = ? ORDER BY first_seq DESC LIMIT ?"
        rows = index.store.select(query, study, count)
    return [msgspec.json.decode(summary, type=Run) for (summary,) in rows]


def find_runs(index: Index, wanted: Iterable[tuple[str, str]]) -> dict[tuple[str, str], Run]:
    """By the ids of the study and the run. One that the index lacks is left out."""
    with index.store.reading() as database:
        return {which: run for which in wanted if (run := read_run(database, *which))}


def _ranked(tallies: dict[str, Tally]) -> list[tuple[str, Tally]]:
    return sorted(tallies.items(), key=lambda item: -item[1].requests)
