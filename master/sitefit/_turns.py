"""Takes a plan's analyses through the sites. One that is refused or fails stops no other."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from msgspec import UNSET, UnsetType

from sitefit import _scores
from sitefit._link import SiteLink, activity_of
from sitefit._progress import Event, Listener, with_signs_of_life
from sitefit._rounds import sealed
from sitefit._rounds.attempt import Attempt, until_done
from sitefit._rounds.batch import Queue
from sitefit._study import Study
from sitefit_protocol.errors import SitefitError, SiteRefused, SiteUnavailable
from sitefit_protocol.receipts import KeptReceipt
from sitefit_protocol.sealed.evidence import SignedConclusion
from sitefit_protocol.sealed.messages import Conclusion

# These are about the plan or a site as a whole, so the next analysis would fare no better.
_OF_THE_WHOLE = (
    *("no-study", "pending", "rejected", "withdrawn", "expired", "suspended", "roster"),
    *("unregistered", "token", "clock", "address", "no-route", "version"),
    *("unreachable", "certificate", "not-a-site", "worker-down", "audit-down"),
    *("not-member", "altered", "other-draw"),
)
_MOST_PASSES = 4  # over a plan whose sites' rows keep changing
_OUTDATED = "a site's rows have changed since it ran, so it runs again"
_KEPT = "kept from the run that was interrupted"


@dataclass(frozen=True)
class Taken:
    error: SitefitError | None
    conclusion: Conclusion | None = None  # unless the sites never came to one
    run: str = ""
    receipts: list[KeptReceipt] = field(default_factory=list)
    signed: SignedConclusion | UnsetType = UNSET

    @property
    def is_interrupted(self) -> bool:
        """It has neither a result nor a verdict, and may have one next time."""
        if self.error is None or self.conclusion or self.error.code == _scores.NOT_LOG_ODDS:
            return False
        return self.error.code in _OF_THE_WHOLE or not isinstance(self.error, SiteRefused)


@dataclass
class Turns:
    plan: Study
    links: Sequence[SiteLink]
    report: Listener
    timeout: float
    screen_only: bool = False
    on_taken: Callable[[str, Taken], None] = lambda name, taken: None
    _ended_by: SitefitError | None = None
    _has_concluded: bool = False

    async def take_on_the_same_rows(
        self,
        names: Sequence[str],
        kept: Mapping[str, str],
        struck: Mapping[str, SitefitError] | None = None,
    ) -> dict[str, Taken]:
        """Like `take`, but all conclusions rest on the same snapshot at each site.

        A steward may refresh between two analyses. Each conclusion has a digest of all sites'
        snapshots, so those with another digest than the latest one are run again.

        `kept` has the digests of analyses that an interrupted run finished. Such an analysis is
        run, and returned, only if its digest is not the latest.
        """
        taken: dict[str, Taken] = {}
        digests = dict(kept)
        latest: str | None = None  # until the sites have concluded something
        to_run = [name for name in names if name not in kept]
        for _ in range(_MOST_PASSES):
            if latest is not None:
                for name in to_run:
                    self.report(Event("outdated", 0, note=_OUTDATED, analysis=name))
            for name, each in (await self.take(to_run, struck)).items():
                taken[name] = each
                digests.pop(name, None)
                if each.conclusion:
                    digests[name] = latest = each.conclusion.snapshots
            to_run = [name for name in names if digests.get(name, latest) != latest]
            if not to_run:
                break
        for name in to_run:
            taken[name] = Taken(_rows_kept_changing())
            self.on_taken(name, taken[name])
            self.report(_finished(name, taken[name]))
        for name in kept:
            if name not in taken:
                self.report(Event("finished", 0, note=_KEPT, analysis=name))
        return taken

    async def take(
        self, names: Sequence[str], struck: Mapping[str, SitefitError] | None = None
    ) -> dict[str, Taken]:
        """An error of the whole is raised only if there is no result that it would lose."""
        with with_signs_of_life(self.report, partial(activity_of, self.links)) as report:
            return await self._take_all(names, struck, report)

    async def _take_all(
        self, names: Sequence[str], struck: Mapping[str, SitefitError] | None, report: Listener
    ) -> dict[str, Taken]:
        errors: dict[str, SitefitError | None] = {
            name: _scores.refusal_before_run(self.plan._spec.task(name)) for name in names
        }
        errors |= {name: error for name, error in (struck or {}).items() if name in names}
        found = {name: Taken(error) for name, error in errors.items() if error}
        queue = Queue(self.plan._spec, [name for name in names if name not in found])
        events, unsaid = _InOrder(names, report), list[str]()
        for name, taken in found.items():
            events.add(_finished(name, taken))

        async def one(name: str) -> None:
            try:
                found[name] = taken = await self._take(name, queue, events.add)
            finally:
                queue.end(name)
            self.on_taken(name, taken)
            # If the plan ends as a whole, that error is all that there is to say.
            if not self._ended_by:
                events.add(_finished(name, taken))
            else:
                unsaid.append(name)

        tasks = [asyncio.create_task(one(name)) for name in queue.names]
        try:
            await asyncio.gather(*tasks)
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        self._has_concluded |= any(each.conclusion for each in found.values())
        if self._ended_by and not self._has_concluded:
            raise self._ended_by
        for name in unsaid:
            events.add(_finished(name, found[name]))
        return {name: found[name] for name in names}

    async def _take(self, name: str, queue: Queue, report: Listener) -> Taken:
        seats = [await queue.start(name)]
        if self._ended_by:
            return Taken(self._ended_by)
        links = [link.branch() for link in self.links]

        async def work(attempt: Attempt) -> sealed.Concluded:
            if not seats:
                await queue.start_again(name)
            seat = seats.pop() if seats else None
            return await sealed.conclude(self.plan, name, attempt, self.screen_only, seat)

        try:
            (conclusion, signed), run = await until_done(
                work,
                self.plan.id,
                links,
                lambda event: report(replace(event, analysis=name)),
                self.timeout,
                is_first_contact=name == queue.names[0] and not self._has_concluded,
            )
        except SitefitError as stopped:
            if stopped.code in _OF_THE_WHOLE:
                self._ended_by = self._ended_by or stopped
            taken = Taken(stopped)
        else:
            error = sealed.error_in(conclusion, is_plan=True, screen_only=self.screen_only)
            if conclusion.outcome and not error:
                error = _scores.refusal_after_run(self.plan._spec.task(name), conclusion.outcome)
            taken = Taken(error, conclusion, run, signed=signed)
        return replace(taken, receipts=[each for link in links for each in link.receipts])


def _rows_kept_changing() -> SitefitError:
    return SiteUnavailable(
        "A site's rows changed several times during the run, and this analysis has no result on "
        "the rows that the others rest on.",
        "Run the plan again once the stewards have finished refreshing.",
        code="rows-changed",
    )


def _finished(name: str, taken: Taken) -> Event:
    outcome = taken.conclusion.outcome if taken.conclusion and not taken.error else None
    note = f"done, on {outcome.values['n']:,} rows" if outcome else str(taken.error or "")
    return Event("finished", 0, note=note, analysis=name, error=taken.error)


class _InOrder:
    """Passes events on as if the analyses ran one after another."""

    def __init__(self, names: Sequence[str], report: Listener) -> None:
        self._names, self._report = list(names), report
        self._held: defaultdict[str, list[Event]] = defaultdict(list)

    def add(self, event: Event) -> None:
        self._held[event.analysis].append(event)
        while self._names and self._held[self._names[0]]:
            self._report(first := self._held[self._names[0]].pop(0))
            if first.kind == "finished":
                del self._names[0]
