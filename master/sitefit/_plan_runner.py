"""Takes a plan's analyses through the sites. One that is refused or fails stops no other."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from msgspec import UNSET, UnsetType

from sitefit import _follow_ups_left, _scores
from sitefit._asking_stewards import say_whom_to_ask
from sitefit._link import SiteLink, activity_of
from sitefit._progress import Event, Listener, with_signs_of_life
from sitefit._rounds import sealed
from sitefit._rounds.attempt import Attempt, run_until_done
from sitefit._rounds.plan import conclude_all
from sitefit._standing import status_over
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
class Ending:
    """How one analysis has ended."""

    error: SitefitError | None
    conclusion: Conclusion | None = None  # unless the sites never came to one
    run: str = ""
    receipts: list[KeptReceipt] = field(default_factory=list)
    signed: SignedConclusion | UnsetType = UNSET

    @property
    def is_interrupted(self) -> bool:
        """Whether it has neither a result nor a verdict, and may have one next time."""
        if self.error is None or self.conclusion or self.error.code == _scores.NOT_LOG_ODDS:
            return False
        return self.error.code in _OF_THE_WHOLE or not isinstance(self.error, SiteRefused)


@dataclass
class PlanRunner:
    """Runs a plan's analyses over open links, in as few runs as the sites allow.

    `on_ending` is called for each analysis as soon as it has ended, so that its result can be kept.
    """

    plan: Study
    links: Sequence[SiteLink]
    report: Listener
    timeout: float
    screen_only: bool = False
    is_final: bool = False
    on_ending: Callable[[str, Ending], None] = lambda name, ending: None
    _ended_by: SitefitError | None = None
    _has_concluded: bool = False
    _has_older_site: bool = False  # of release 9030c99, which takes one analysis in each run

    async def take_on_the_same_rows(
        self,
        names: Sequence[str],
        kept: Mapping[str, str],
        struck: Mapping[str, SitefitError] | None = None,
    ) -> dict[str, Ending]:
        """Like `take`, but all conclusions rest on the same snapshot at each site.

        A steward may refresh between two runs, as after an interruption or before a follow-up.
        Each conclusion has a digest of all sites' snapshots, so those with another digest than the
        latest one are run again.

        `kept` has the digests of analyses that an interrupted run finished. Such an analysis is
        run, and returned, only if its digest is not the latest.
        """
        endings: dict[str, Ending] = {}
        digests = dict(kept)
        latest: str | None = None  # until the sites have concluded something
        to_run = [name for name in names if name not in kept]
        for _ in range(_MOST_PASSES):
            if latest is not None:
                for name in to_run:
                    self.report(Event("outdated", 0, note=_OUTDATED, analysis=name))
            for name, each in (await self.take(to_run, struck)).items():
                endings[name] = each
                digests.pop(name, None)
                if each.conclusion:
                    digests[name] = latest = each.conclusion.snapshots
            to_run = [name for name in names if digests.get(name, latest) != latest]
            if not to_run:
                break
        for name in to_run:
            endings[name] = Ending(_rows_kept_changing())
            self.on_ending(name, endings[name])
            self.report(_finished(name, endings[name]))
        for name in kept:
            if name not in endings:
                self.report(Event("finished", 0, note=_KEPT, analysis=name))
        return endings

    async def take(
        self, names: Sequence[str], struck: Mapping[str, SitefitError] | None = None
    ) -> dict[str, Ending]:
        """Runs the named analyses, and returns how each ended, in the order in which they did.

        Those in `struck` end with their error and are not sent. An error of the whole plan is
        raised only if there is no result that it would lose.
        """
        spec, found = self.plan._spec, dict[str, Ending]()
        with with_signs_of_life(self.report, partial(activity_of, self.links)) as report:

            def end(name: str, ending: Ending) -> None:
                found[name] = ending
                self._has_concluded |= ending.conclusion is not None
                self.on_ending(name, ending)
                report(_finished(name, ending))

            for name in names:
                report(Event("state", 0, note="waiting", analysis=name))
            for name in names:
                if error := (struck or {}).get(name) or _scores.refusal_before_run(spec.task(name)):
                    end(name, Ending(error))

            # The planned analyses share one run. Each follow-up then has its own.
            runs = [[name for name in names if name in spec.analyses]]
            runs += [[name] for name in names if name not in spec.analyses]
            while runs and not self._ended_by:
                if not (wanted := [name for name in runs.pop(0) if name not in found]):
                    continue
                stopped = await self._run(wanted, report, end)
                left = [name for name in wanted if name not in found]
                if stopped is None:
                    runs.insert(0, left)
                elif stopped.code in _OF_THE_WHOLE:
                    self._ended_by = stopped
                elif len(left) == 1 or self._has_older_site:
                    end(left[0], Ending(stopped))
                    runs.insert(0, left)
                else:  # one of them may be the cause, and must not stop the others
                    runs[:0] = [[name] for name in left]

            if self._ended_by and not self._has_concluded:
                raise self._ended_by
            for name in names:
                if name not in found:
                    end(name, Ending(self._ended_by))
        return found

    async def _run(
        self, names: Sequence[str], report: Listener, end: Callable[[str, Ending], None]
    ) -> SitefitError | None:
        """Returns the error that stopped the run, if any. Some analyses may have ended by then."""
        left = list(names)
        own_faults: list[SitefitError] = []  # such as a full disk, when a result is kept

        async def work(attempt: Attempt) -> None:
            since = [len(link.receipts) for link in self.links]

            def on_end(name: str, ended: sealed.Concluded | SitefitError) -> None:
                left.remove(name)
                # Each site's receipts for the opening, and for the reply with the conclusion.
                of_run = (link.receipts[n:] for link, n in zip(self.links, since, strict=True))
                receipts = [each for own in of_run for each in dict.fromkeys([own[0], own[-1]])]
                try:
                    end(name, replace(self._ending(name, ended, attempt.id), receipts=receipts))
                except SitefitError as error:
                    own_faults.append(error)
                    raise

            if self._has_older_site:
                state = "screening" if self.screen_only else "fitting"
                report(Event("state", 0, note=state, analysis=left[0]))
                on_end(
                    left[0], await sealed.conclude(self.plan, left[0], attempt, self.screen_only)
                )
            else:
                await conclude_all(
                    self.plan,
                    list(left),
                    attempt,
                    on_end,
                    screen_only=self.screen_only,
                    is_final=self.is_final,
                )

        try:
            await run_until_done(
                work,
                self.plan.id,
                self.links,
                report,
                self.timeout,
                is_first_contact=not any(link.receipts for link in self.links),
            )
        except SitefitError as stopped:
            if own_faults:
                raise
            if stopped.code == _follow_ups_left.SPENT:
                standings = await status_over(self.links, self.plan)
                return _follow_ups_left.none_left(standings, are_local=self.links[0].is_local)
            if stopped.code != "no-route" or self._has_older_site:
                return stopped
            self._has_older_site = True
            return await self._run(left, report, end)
        return None

    def _ending(self, name: str, ended: sealed.Concluded | SitefitError, run: str) -> Ending:
        if isinstance(ended, SitefitError):
            return Ending(ended)
        conclusion, signed = ended
        error = sealed.error_in(conclusion, is_plan=True, screen_only=self.screen_only)
        if error and name in self.plan._spec.analyses:  # a follow-up's may have another remedy
            say_whom_to_ask(error, self.plan._spec)
        if conclusion.outcome and not error:
            error = _scores.refusal_after_run(self.plan._spec.task(name), conclusion.outcome)
        return Ending(error, conclusion, run, signed=signed)


def _rows_kept_changing() -> SitefitError:
    return SiteUnavailable(
        "A site's rows changed several times during the run, and this analysis has no result on "
        "the rows that the others rest on.",
        "Run the plan again once the stewards have finished refreshing.",
        code="rows-changed",
    )


def _finished(name: str, ending: Ending) -> Event:
    outcome = ending.conclusion.outcome if ending.conclusion and not ending.error else None
    note = f"done, on {outcome.values['n']:,} rows" if outcome else str(ending.error or "")
    return Event("finished", 0, note=note, analysis=name, error=ending.error)
