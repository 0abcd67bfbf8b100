"""Chooses one result for each analysis of a plan, from all its kept runs. It does no I/O.

1. A result counts only if it is of the analysis as the plan has it now. See `meaning_of`.
2. The newest is chosen. But an interim result does not displace a final one, unless that is asked.
3. A refusal never displaces a result. A note tells of it.
4. Follow-ups that have a result belong to the paper, even if the plan's file does not list them.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from msgspec import UNSET
from msgspec.structs import replace

from sitefit._kept_runs import KeptRun
from sitefit._saved import Finished, SavedResults, Stopped
from sitefit._shown.snapshots import Snapshots
from sitefit_methods.plans import methods_of
from sitefit_methods.registry import method_for
from sitefit_protocol.errors import SetupError, StudyError
from sitefit_protocol.receipts import KeptReceipt
from sitefit_protocol.saved_results import GATHERED_VERSION
from sitefit_protocol.study import Analysis, StudySpec, Task, Variable
from sitefit_protocol.version import VERSION


@dataclass(frozen=True)
class KeptEnding:
    """How one analysis ended in one kept run."""

    run: KeptRun
    plan: StudySpec  # as it was then
    name: str
    found: Finished | Stopped

    @property
    def at(self) -> float:
        return self.found.finished_at if isinstance(self.found, Finished) else self.run.at

    @property
    def values(self) -> dict[str, Any]:
        return self.found.outcome.values if isinstance(self.found, Finished) else {}

    @cached_property
    def snapshots(self) -> Snapshots:
        found = self.found
        return Snapshots.of(self.plan, found) if isinstance(found, Finished) else Snapshots()


class Paper:
    def __init__(self, plan: StudySpec, runs: Sequence[KeptRun]) -> None:
        self._endings: dict[str, list[KeptEnding]] = {}  # by name, newest first
        for each in sorted(_endings_in(runs), key=lambda ending: -ending.at):
            self._endings.setdefault(each.name, []).append(each)
        self._meanings: dict[tuple[str, str, str], object] = {}
        self.plan = plan
        for name in reversed(self._endings):
            if name not in self.names:
                self._take_in_follow_up(name)

    @property
    def names(self) -> list[str]:
        return [*self.plan.analyses, *self.plan.follow_ups]

    def result(self, name: str, *, latest: bool = False) -> KeptEnding | None:
        results = self._results(name, self.plan)
        final = next((each for each in results if each.snapshots.is_final), None)
        if final and not latest:
            # A later run on the analysis's same rows gives the final numbers again, unmarked.
            results = [
                each
                for each in results
                if each is final or not (each.snapshots.is_interim or each.values == final.values)
            ]
        return results[0] if results else None

    def refusal(self, name: str) -> KeptEnding | None:
        """If its latest run was refused or failed. An amendment may have cured an earlier one."""
        for each in self._of_same_analysis(name, self.plan)[:1]:
            if isinstance(each.found, Stopped) and each.plan.id == self.plan.id:
                return each
        return None

    @cached_property
    def newest_snapshots(self) -> str:
        """The digest of the rows that the sites had at the latest result."""
        known = (e for endings in self._endings.values() for e in endings if _is_signed_result(e))
        newest = max(known, key=lambda each: each.at, default=None)
        return newest.snapshots.digest if newest else ""

    def gathered(self, *, latest: bool = False) -> SavedResults:
        """One file's worth of results, each with its signed conclusion and its receipts."""
        analyses: dict[str, Finished | Stopped] = {}
        places: dict[KeptReceipt, int] = {}
        earlier_plans: dict[str, StudySpec] = {}
        versions: set[str] = set()
        for name in self.names:
            chosen = self.result(name, latest=latest)
            if not (chosen and isinstance(chosen.found, Finished) and _is_signed_result(chosen)):
                analyses[name] = self._why_no_result(name)
                continue
            receipts = [chosen.run.saved.receipts[place] for place in chosen.found.receipts]
            versions.add(chosen.run.saved.sitefit_version)
            is_earlier = chosen.plan.id != self.plan.id
            analyses[name] = replace(
                chosen.found,
                receipts=[places.setdefault(each, len(places)) for each in receipts],
                plan_id=chosen.plan.id if is_earlier else UNSET,
            )
            if is_earlier:
                then = earlier_plans.get(chosen.plan.id) or replace(chosen.plan, follow_ups={})
                follow_up = chosen.plan.follow_ups.get(name)
                earlier_plans[then.id] = _with(then, name, follow_up) if follow_up else then
        return SavedResults(
            version=GATHERED_VERSION,
            study_id=self.plan.id,
            sitefit_version=" and ".join(sorted(versions)) or VERSION,
            study=self.plan.to_dict(),
            analyses=analyses,
            receipts=list(places),
            earlier_plans={key: each.to_dict() for key, each in earlier_plans.items()},
            notes=list(self._notes(latest)),
        )

    def _take_in_follow_up(self, name: str) -> None:
        """One that Python or R ran, and that was never written to the plan's file."""
        newest = next((e for e in self._endings[name] if isinstance(e.found, Finished)), None)
        was_planned = name in self._endings[name][0].plan.analyses  # and an amendment dropped it
        if newest is None or was_planned or name not in newest.plan.follow_ups:
            return
        follow_up = newest.plan.follow_ups[name]
        for other, each in (self.plan.analyses | self.plan.follow_ups).items():
            if each == follow_up and self._results(other, self.plan):  # it has been renamed
                return
        try:
            longer = _with(self.plan, name, follow_up)
            if newest.plan.id != self.plan.id:  # the amended plan may no longer allow it
                methods_of(replace(self.plan, follow_ups={name: follow_up}))
        except StudyError:
            return
        if self._results(name, longer):
            self.plan = longer

    def _results(self, name: str, plan: StudySpec) -> list[KeptEnding]:
        return [e for e in self._of_same_analysis(name, plan) if isinstance(e.found, Finished)]

    def _of_same_analysis(self, name: str, plan: StudySpec) -> list[KeptEnding]:
        return [
            each
            for each in self._endings.get(name, ())
            if self._meaning(each.plan, name) == self._meaning(plan, name)
        ]

    def _meaning(self, plan: StudySpec, name: str) -> object:
        key = plan.id, name, repr(plan.follow_ups.get(name))
        if key not in self._meanings:
            self._meanings[key] = meaning_of(plan, name)
        return self._meanings[key]

    def _why_no_result(self, name: str) -> Stopped:
        if (refusal := self.refusal(name)) and isinstance(refusal.found, Stopped):
            return refusal.found
        cause = "It has not been run."
        if self.result(name):
            cause = "Its result is from an earlier release, which kept no signed conclusion."
        elif any(isinstance(each.found, Finished) for each in self._endings.get(name, ())):
            cause = "It has changed since it was last run, so its earlier result is left out."
        elif name in self._endings:
            cause = "It was refused or failed before, and has not been run since the plan changed."
        return Stopped(kind="SetupError", cause=cause, next_step="Run it.", site="", code="not-run")

    def _notes(self, latest: bool) -> Iterator[str]:
        names_by_note: dict[str, list[str]] = {}
        for name in self.names:
            if not (chosen := self.result(name, latest=latest)):
                continue
            if (refusal := self.refusal(name)) and isinstance(refusal.found, Stopped):
                note = "The latest run gave no result, so an earlier one is used."
                names_by_note.setdefault(f"{note} {refusal.found.cause}", []).append(name)
            newest = self._results(name, self.plan)[0]
            if newest is not chosen and newest.snapshots.is_interim:
                note = "The final result is used, although there is a later interim one."
                names_by_note.setdefault(note, []).append(name)
        for name, endings in self._endings.items():
            if name not in self.names and any(isinstance(e.found, Finished) for e in endings):
                note = "The plan no longer has this as it was run, so its result is left out."
                names_by_note.setdefault(note, []).append(name)
        return (f"{', '.join(names)}: {note}" for note, names in names_by_note.items())


def meaning_of(plan: StudySpec, name: str) -> object:
    """All that decides what an analysis's result means. An amendment may change anything else.

    That is its definition, the cohort, the sites, how it is judged and rounded, all that the plan
    says of the variables that it reads, and the same of any analysis whose fit it uses.
    """

    def essence(task: Task) -> Task:
        read = {need.name for need in method_for(task).needs} | {task.patient}
        return replace(
            task,
            options=task.exact_options,
            variables={each: task.variables.get(each, Variable()) for each in read},
            is_follow_up=False,  # one that an amendment has taken into the plan keeps its result
            earlier=task.earlier and essence(task.earlier),
            compared=task.compared and Analysis(method="", formula=task.compared.formula),
        )

    return essence(plan.task(name)), [site.id for site in plan.sites]


def require_unchanged(saved: SavedResults, path: object) -> None:
    """In a file of gathered results, none may be of an analysis that an amendment has changed."""
    for name in saved.analyses if saved.earlier_plans else ():
        if meaning_of(saved.spec_of(name), name) != meaning_of(saved.spec, name):
            raise SetupError(
                f"In {path}, the result of {name} is of another analysis than the plan's.",
                "Use the file exactly as sitefit wrote it.",
                code="edited-result",
            )


def _endings_in(runs: Sequence[KeptRun]) -> Iterator[KeptEnding]:
    for run in runs:
        if isinstance(saved := run.saved, SavedResults):
            for name, found in saved.analyses.items():
                yield KeptEnding(run, saved.spec, name, found)


def _is_signed_result(ending: KeptEnding) -> bool:
    return isinstance(ending.found, Finished) and bool(ending.found.signed_conclusion)


def _with(plan: StudySpec, name: str, follow_up: Analysis) -> StudySpec:
    return plan.replace(follow_ups=plan.follow_ups | {name: follow_up})
