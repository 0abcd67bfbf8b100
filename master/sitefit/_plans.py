"""Fits or screens a plan, and takes up one that was interrupted."""

import time
from collections.abc import AsyncIterator, Collection, Iterable, Mapping
from contextlib import asynccontextmanager

from msgspec.structs import replace

from sitefit import _follow_ups_left
from sitefit._kept_runs import KeptRuns
from sitefit._link import keep_receipts, links_to, warn_of_expiry
from sitefit._master import Master
from sitefit._plan_runner import Ending, PlanRunner
from sitefit._progress import Event, Listener
from sitefit._results import Results, as_stopped
from sitefit._rounds.attempt import check_timeout
from sitefit._saved import Finished, SavedResults, Stopped
from sitefit._standing import Standing, require_own, status_over
from sitefit._study import Study, names_among
from sitefit._unfinished import FinishedAnalysis, InterruptedRun
from sitefit_protocol.advice import advice, command
from sitefit_protocol.errors import SetupError, SitefitError, StudyError
from sitefit_protocol.limits import ROUND_SECONDS
from sitefit_protocol.receipts import KeptReceipt
from sitefit_protocol.saved_results import with_format_version
from sitefit_protocol.version import VERSION


def chosen(study: Study, only: Collection[str] | None) -> list[str]:
    """In the plan's order."""
    _refuse_a_catalogue(study)
    if only is not None and not study.analyses:
        raise SetupError("Only a plan has analyses to choose from.", "Leave `only` out.")
    return names_among(study.analyses, only, "The plan has")


def check_final(study: Study, final: object) -> None:
    if not isinstance(final, bool):
        raise SetupError("`final` is not true or false.", "Give one of the two.")
    if final and not study._spec.reruns:
        raise SetupError(
            "Only a plan with `reruns` has a final run, and this study asks for no reruns.",
            "Run it as usual. Its results are then not interim ones.",
        )


def _refuse_a_catalogue(study: Study) -> None:
    if study._spec.is_catalogue:
        raise StudyError(
            "This plan has no analyses, so it is a catalogue, and has nothing to run.",
            advice("Count its patients with {}, or give it an analysis.", command("count")),
        )


async def fit_plan(
    plan: Study,
    master: Master,
    report: Listener,
    timeout: float = ROUND_SECONDS,
    only: Collection[str] | None = None,
    struck: Mapping[str, SitefitError] | None = None,
    *,
    final: bool = False,
) -> Results:
    """`struck` are those that a dry run's stewards have refused already."""
    check_final(plan, final)
    plan = Study._of(plan._spec)  # its owner may add to it meanwhile
    names, unfinished = chosen(plan, only), InterruptedRun(plan, master, is_final=final)
    kept = unfinished.among(names)
    finished = dict(kept)  # each one's latest result, whichever rows it rests on
    if len(kept) == len(names):  # only a run can show that the sites' data are as they were
        del kept[names[-1]]
    ended: dict[str, tuple[Finished | Stopped, list[KeptReceipt]]]
    ended = {name: (each.finished, each.receipts) for name, each in kept.items()}

    def keep(name: str, ending: Ending) -> None:
        ended[name] = found, receipts = _as_saved(plan, name, ending), ending.receipts
        keep_receipts(master, runner.links)
        if isinstance(found, Finished) and ending.conclusion:
            snapshots = ending.conclusion.snapshots
            finished[name] = FinishedAnalysis(
                finished=found, receipts=receipts, snapshots=snapshots
            )
            unfinished.keep(name, finished[name])

    async with _runner(plan, master, report, timeout) as runner:
        runner.on_ending, runner.is_final = keep, final
        digests = {name: each.snapshots for name, each in kept.items()}
        endings = await runner.take_on_the_same_rows(names, digests, struck)
        standings = await _report_follow_ups_left(runner, names)
    receipts = (each for link in runner.links for each in link.receipts)
    saved = _as_one_file(plan, {name: ended[name] for name in names}, receipts)

    if master.home:
        store = KeptRuns(master.home)
        # A result whose rows have changed, and which the sites would not give again, is not lost.
        lost = {n: each for n, each in finished.items() if isinstance(ended[n][0], Stopped)}
        for digest in {each.snapshots for each in lost.values()}:
            alike = {n: (e.finished, e.receipts) for n, e in lost.items() if e.snapshots == digest}
            store.keep(_as_one_file(plan, alike))
        store.keep(saved)
    if not any(each.is_interrupted for each in endings.values()):
        unfinished.forget(names)
    results = Results._of(saved)
    results._standings = standings
    return results


def _as_one_file(
    plan: Study,
    ended: Mapping[str, tuple[Finished | Stopped, list[KeptReceipt]]],
    of_this_run: Iterable[KeptReceipt] = (),
) -> SavedResults:
    """It has all of this run's receipts, and those that an interrupted run kept."""
    receipts = [*(each for _, own in ended.values() for each in own), *of_this_run]
    places = {each: place for place, each in enumerate(dict.fromkeys(receipts))}
    analyses: dict[str, Finished | Stopped] = {}
    for name, (found, own) in ended.items():
        if isinstance(found, Finished):
            found = replace(found, receipts=[places[each] for each in own])
        analyses[name] = found
    saved = SavedResults(
        study_id=plan.id,
        sitefit_version=VERSION,
        study=plan._spec.to_dict(),
        analyses=analyses,
        receipts=list(places),
    )
    return with_format_version(saved)


async def _report_follow_ups_left(runner: PlanRunner, names: Collection[str]) -> list[Standing]:
    """After a run of a rounded plan that had a follow-up. Returns what each site said."""
    plan, links = runner.plan, runner.links
    if not (plan._spec.is_rounded and plan._spec.follow_ups.keys() & names):
        return []
    standings = await status_over(links, plan)
    if said := _follow_ups_left.in_words(plan, standings, are_local=links[0].is_local):
        runner.report(Event("follow-ups-left", 0, note=said))
    return standings


def _as_saved(plan: Study, name: str, ending: Ending) -> Finished | Stopped:
    if ending.error:
        return as_stopped(ending.error)
    assert ending.conclusion and ending.conclusion.outcome
    return Finished(
        run=ending.run,
        finished_at=time.time(),
        rounds=ending.conclusion.rounds,
        method_revision=plan._methods[name].revision,
        outcome=ending.conclusion.outcome,
        receipts=[],
        signed_conclusion=ending.signed,
    )


async def screen(
    plan: Study,
    master: Master,
    timeout: float = ROUND_SECONDS,
    only: Collection[str] | None = None,
    report: Listener = lambda _: None,
) -> dict[str, SitefitError | None]:
    """For each planned analysis, what would stop it. A follow-up is screened only as it runs."""
    _refuse_a_catalogue(plan)
    if not plan.analyses:
        raise SetupError("Only a plan is screened.", "A single study is judged at its approval.")
    names = [name for name in chosen(plan, only) if name in plan._spec.analyses]
    if not names:
        raise SetupError(
            "A follow-up is screened only as it runs.", advice("Use {}.", command("run"))
        )
    async with _runner(plan, master, report, timeout) as runner:
        runner.screen_only = True
        endings = await runner.take(names)
    return {name: endings[name].error for name in names}


@asynccontextmanager
async def _runner(
    plan: Study, master: Master, report: Listener, timeout: float
) -> AsyncIterator[PlanRunner]:
    require_own(plan, master)
    check_timeout(timeout)
    async with links_to(master, plan._spec.sites, timeout) as links:
        yield PlanRunner(plan, links, report, timeout)
        warn_of_expiry(links, report)
