"""The numbered checks that decide whether an analysis may run, and what its result withholds.

Every single study, site plan and pooled plan takes this one path. `whole_plan` takes a plan's
analyses along it side by side. `Judge.own_rows` does checks 1 to 3, and
`Judge.beside_earlier_results` does 4 to 8:

1. The sites say which data they hold, and agree on the strictest one's limits.
2. The rules on rows pass: `rows`, `columns`, `events`, `cell` and `leverage`.
3. Whatever would describe a small group, and can be held back, is withheld. A plan with `reruns`
   also settles here whether the run is interim, and so holds back its exact counts.
4. The sites agree on the earlier results. A result that is out already adds nothing to those.
5. No site that needs the others has come or gone.
6. Adding and subtracting results leaves no few patients, once more is withheld if that helps.
7. The results together stay within `allowance`, and the rounds within `exposure`.
8. No site has an objection left, and all withhold whatever any one of them does.

A rounded plan takes the same path. `rules/lighter` lists the parts of it that such a plan skips.

Both are generators that do no I/O. They yield a `Request` whenever they need the other sites, this
site's rows or its records, and the worker sends them the answer. A site that is judged alone needs
the other sites only for check 8. Until then, a round is for it simply its own sums.
"""

from collections.abc import Collection, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias, TypeVar

import msgspec
import numpy as np
from msgspec.structs import replace

from sitefit_policies.arrays import Floats
from sitefit_policies.facts.adding import Adding
from sitefit_policies.facts.leverage_from_sums import STEERABLE_STEP
from sitefit_policies.facts.records import RowFact
from sitefit_policies.history import charges, earlier, overlaps
from sitefit_policies.history.agreement import SiteHistory
from sitefit_policies.history.earlier import EarlierRelease, ScreenedAnalysis
from sitefit_policies.history.releases import Population, Release, data_of_sites
from sitefit_policies.history.sketches.sketches import Sketch
from sitefit_policies.profile import Profile
from sitefit_policies.release import was_rounded
from sitefit_policies.result_kinds import Values
from sitefit_policies.rules import (
    covariance,
    follow_ups,
    likelihood_digits,
    older_sites,
    reruns,
    sparse_tables,
)
from sitefit_policies.rules.difference import rosters, totals, wording
from sitefit_policies.rules.difference.filters import FilterCheck
from sitefit_policies.rules.difference.hidden_counts import HiddenCountCheck
from sitefit_policies.rules.difference.main_estimates import MainEstimateCheck
from sitefit_policies.rules.difference.subject import NewAndEarlier
from sitefit_policies.rules.exposure import PlanExposure
from sitefit_policies.scope import Scope
from sitefit_policies.screening import ScreenedRows, ScreeningStep, Thresholds
from sitefit_policies.withheld import NOTHING_WITHHELD, ROUNDED, Hiding, Withheld
from sitefit_protocol.encoding import Record, canonical, pack, sha256, unpack
from sitefit_protocol.facts import Description
from sitefit_protocol.sealed.messages import Objection
from sitefit_protocol.study import StudySpec, Task

_T = TypeVar("_T")
_NO_VALUES: Floats = np.zeros(0)
_LONGEST_TITLE = 120

VERDICT_STEP = "verdict"


class Refused(NamedTuple):
    objections: tuple[Objection, ...]  # of all the sites
    site: str = ""  # the name of the first that objected


class AddUp(NamedTuple):
    """Asks for a round with the other sites, and is answered with a `RoundTotal`.

    With objections, those are sent in place of the values. If any site has one, the answer is
    `Refused` at every site, and the analysis goes no further.
    """

    step: str
    values: Floats
    note: bytes  # for the other sites' workers
    objections: tuple[Objection, ...]
    is_charged: bool  # to the analysis's budget

    def answered_alone(self, site: str) -> "RoundTotal | Refused":
        """The answer if that site were the only one."""
        return (
            Refused(self.objections)
            if self.objections
            else RoundTotal(self.values, {site: self.note})
        )


class RoundTotal(NamedTuple):
    values: Floats
    notes: Mapping[str, bytes]  # by site id


class BeginScreening(NamedTuple):
    """Asks for the first step of a `Screening` with the other sites, as a `ScreeningStep`."""

    thresholds: Thresholds
    with_rows: bool  # or this site takes part as if it had none


class AdvanceScreening(NamedTuple):
    totals: Floats


class FetchEarlier(NamedTuple):
    """Asks for the site's records of results that `new` could be subtracted from."""

    new: ScreenedAnalysis


class StoredResults(NamedTuple):
    recorded: Sequence[ScreenedAnalysis]  # newest first
    unrecorded: Sequence[EarlierRelease]  # single studies that have no sets of rows here


Request: TypeAlias = AddUp | BeginScreening | AdvanceScreening | FetchEarlier
Judging: TypeAlias = Generator[Request, Any, _T]


@dataclass(frozen=True, kw_only=True)
class Submission:
    """One analysis at one site, as the worker hands it in."""

    study: StudySpec
    task: Task
    description: Description
    site: str  # this site's id
    master: str
    lineage: str  # the id of the plan's first version
    at: float
    is_to_be_released: bool  # or it is only being checked
    is_final: bool  # the master asks for the final run of a plan with `reruns`
    population: Population
    columns_digest: str  # keyed, of the columns that the analysis reads
    extract: str
    sketch: Sketch | None
    alone: ScreeningStep  # the whole screening of this site's rows by themselves
    exposure: PlanExposure
    earlier_fit: Values | None  # the result of the analysis whose weights or scores it uses
    further_objections: Sequence[Objection]  # from approval's rules, if no steward has seen it


class PassedOwnRows(NamedTuple):
    """An analysis after checks 1 to 3. This site or another may object in the next round."""

    analysis: ScreenedAnalysis
    screened: ScreenedRows
    withheld: Withheld
    values_at_all_sites: float
    objections: tuple[Objection, ...]  # that this site has found, and not yet told the others


class Admission(NamedTuple):
    analysis: ScreenedAnalysis  # as the site must record it, with what is withheld
    is_repeat: bool  # this very result is out already, so there is nothing to record
    screened: ScreenedRows
    hiding: Hiding  # all that the fit must hold back


class _Greeting(Record, frozen=True, kw_only=True):
    """What a worker tells the others first. Release 9030c99 reads it too, so its fields stay."""

    data: str  # keyed, like the next, so that it tells only of a change
    rows: str
    # This site has rows, and they would not pass as a study of their own.
    needs_other_sites: bool = msgspec.field(name="is_fragile")
    limits: dict[str, float]


class Judge:
    def __init__(self, submission: Submission, profile: Profile, waived: Collection[str]) -> None:
        self._submitted, self.scope = submission, Scope.of_task(submission.task)
        self.uses_fit_of = submission.task.earlier.name if submission.task.earlier else ""
        self.profile, self.waived = profile, waived  # the strictest site's, after check 1
        self._objections: list[Objection] = []
        self._reruns = 0 if self.scope.is_follow_up else submission.study.reruns

    def own_rows(self) -> Judging[PassedOwnRows]:
        submitted = self._submitted

        # 1. The sites say which data they hold, and agree on the strictest one's limits.
        held = np.array([submitted.exposure.unknowns], dtype=float)
        heard = yield from self._add_up("hello", held, pack(self._greeting()))
        greetings = {site: unpack(note, _Greeting) for site, note in heard.notes.items()}
        limits = {site: each.limits for site, each in greetings.items()}
        self._objections += older_sites.objections(submitted.study, older_sites.among(limits))
        self.profile, self.waived = self.profile.among(limits.values(), self.waived)
        self.scope = self.scope.under(self.profile.limits())

        # 2. The rules on rows pass, on the total and without any one site.
        if self.scope.judges_sites_together:
            facts, screened = yield from self._screen_together(with_rows=True, instead=None)
        else:
            facts, screened = list(submitted.alone.facts), _end_of(submitted.alone)
            self._object(self.profile.objections(facts, ()))

        # 3. Whatever would describe a small group, and can be held back, is withheld.
        is_passed_on = was_rounded(submitted.earlier_fit or {}) and not self.scope.has_lighter_rules
        rounded_model = self.uses_fit_of if is_passed_on else ""
        withheld = self._withheld_for(facts, rounded_model)
        if not (screened.can_be_rounded or self._has_failed_alone):
            smallest_cell = self.profile.limits(self.waived).cell
            self._object(
                covariance.objections_without_rounding(facts, smallest_cell, rounded_model)
            )

        release = self._release(greetings, screened)
        new = ScreenedAnalysis(release, screened.row_sets, submitted.population, submitted.sketch)
        if self._reruns:
            new = yield from self._judge_rerun(new)
            withheld = withheld.together_with(new.release.withheld)
        return PassedOwnRows(
            new, screened, withheld, float(heard.values[0]), self._take_objections()
        )

    def beside_earlier_results(
        self, passed: PassedOwnRows, ahead: Sequence[ScreenedAnalysis]
    ) -> Judging[Admission]:
        """`ahead` are the analyses before this one in its plan, with the nearest first.

        They are not on record yet, and count as earlier results.
        """
        new, withheld, needs_others = passed.analysis, passed.withheld, False
        self._objections = list(passed.objections)

        # 4. The sites agree on the earlier results.
        stored: StoredResults = yield FetchEarlier(new)
        past = _with_those_ahead(new.release, stored.recorded, ahead)
        same = [each.release for each in past if each.release.id == new.release.id]
        past = [each for each in past if each.release.id != new.release.id]
        for each in same:  # later results were judged on the promise that these parts stay back
            withheld = withheld.together_with(each.withheld)
        minimum, is_out = self.profile.difference.minimum, any(each.is_out for each in same)
        history = SiteHistory(new, past, stored.unrecorded, self.scope, minimum)
        heard = yield from self._add_up("history", note=history.note(is_repeat=is_out))
        if history.must_be_told_whole(heard.notes):
            heard = yield from self._add_up("history", note=history.whole_note())
        agreed = history.agreed(heard.notes, self._submitted.site)

        if not (agreed.is_repeat or self._has_failed_alone):
            subject = NewAndEarlier(
                new=new,
                past=past,
                earlier=agreed.earlier,
                held=agreed.held,
                linked=history.linked,
                scope=self.scope,
                can_be_rounded=passed.screened.can_be_rounded,
                is_cell_waived="cell" in self.waived,
            )
            # 5. No site that needs the others has come or gone.
            withheld = withheld.together_with((yield from self._judge_roster(subject)))
            # 6. Adding and subtracting results leaves no few patients.
            withheld, needs_others = yield from self._judge_differences(subject, withheld)
            # 7. The results together stay within `allowance`, and the rounds within `exposure`.
            self._judge_amounts(subject, passed)

        # 8. No site has an objection left, and all withhold whatever any one of them does.
        withheld, needing = yield from self._agree_on_verdict(withheld, needs_others)
        sites_needing_others = tuple(sorted({*new.release.sites_needing_others, *needing}))
        release = replace(new.release, withheld=withheld, sites_needing_others=sites_needing_others)
        row_sets = totals.without_withheld(new.row_sets, withheld)
        recorded = ScreenedAnalysis(release, row_sets, new.population, new.sketch)
        hiding = Hiding(self.profile.limits(self.waived), passed.screened.hidden, withheld)
        return Admission(recorded, agreed.is_repeat, passed.screened, hiding)

    def _judge_rerun(self, new: ScreenedAnalysis) -> Judging[ScreenedAnalysis]:
        stored: StoredResults = yield FetchEarlier(new)
        own_runs = reruns.EarlierRuns(new, stored.recorded)
        total = (yield from self._add_up(reruns.CODE, own_runs.share())).values
        self._object(own_runs.objections(total, self._reruns))
        return reruns.as_interim(new, self.scope) if reruns.is_interim(total) else new

    def _agree_on_verdict(
        self, withheld: Withheld, needs_others: bool
    ) -> Judging[tuple[Withheld, set[str]]]:
        """What any site withholds, and the ids of the sites whose rows would fail by themselves."""
        variables = self._submitted.description.summed
        if self.scope.judges_sites_together:  # the votes are masked, so that none is traced
            votes = np.array(withheld.as_flags(variables), dtype=float)
            heard = yield from self._add_up(VERDICT_STEP, votes, bytes([needs_others]))
            withheld = Withheld.from_flags((heard.values > 0.5).tolist(), variables)
            return withheld, {site for site, note in heard.notes.items() if any(note)}
        note = older_sites.note_of(withheld, variables)
        heard = yield AddUp(VERDICT_STEP, _NO_VALUES, note, self._take_objections(), False)
        return older_sites.read_notes(heard.notes, variables)[0], set()

    def _screen_together(
        self, *, with_rows: bool, instead: Objection | None
    ) -> Judging[tuple[list[RowFact], ScreenedRows]]:
        """If there is an objection `instead`, the investigator is told that for any other."""
        thresholds = Thresholds(self.profile.limits(self.waived), self.profile.limits())
        found: ScreeningStep = yield BeginScreening(thresholds, with_rows)
        facts: list[RowFact] = []
        while True:
            facts += found.facts
            objections = self.profile.objections(found.facts, self.waived)
            self._object([instead] if instead and objections else objections)
            if found.end:
                return facts, found.end
            is_charged = with_rows and found.step == STEERABLE_STEP
            share = np.frombuffer(found.share)
            heard = yield from self._add_up(found.step, share, is_charged=is_charged)
            found = yield AdvanceScreening(heard.values)

    def _judge_roster(self, subject: NewAndEarlier) -> Judging[Withheld]:
        new, withheld = subject.new.release, NOTHING_WITHHELD
        if rosters.left_out(
            (each.release for each in subject.past),
            sites=new.sites,
            master=new.master,
            source=new.source,
            edition=new.edition,
            origins=new.origins,
        ):
            self._object([rosters.CHANGED])
        is_pooled = self.scope.judges_sites_together
        for group in rosters.groups_to_screen(new, subject.earlier) if is_pooled else ():
            is_in = self._submitted.site in group
            facts, screened = yield from self._screen_together(
                with_rows=is_in, instead=rosters.CHANGED
            )
            if screened.hides_any:  # subtraction would show what their own table hides
                self._object([rosters.CHANGED])
            if self._withheld_for(facts).digits:  # and their own plain totals
                withheld = ROUNDED
        return withheld

    def _judge_differences(
        self, subject: NewAndEarlier, withheld: Withheld
    ) -> Judging[tuple[Withheld, bool]]:
        """Also returns whether this site's rows would fail by themselves, for `rosters`."""
        profile, new = self.profile, subject.new
        minimum, smallest_cell = profile.difference.minimum, profile.limits(self.waived).cell
        filters = FilterCheck(subject, minimum=minimum, fewest_rows=profile.rows.minimum)
        withholding: list[totals.TotalsCheck | HiddenCountCheck | MainEstimateCheck] = []
        if "difference" not in self.waived:
            withholding.append(totals.TotalsCheck(subject, minimum=minimum))
            withholding.append(HiddenCountCheck(subject, smallest_cell=smallest_cell))
            withholding.append(MainEstimateCheck(subject, minimum=minimum))
        wanted = [*filters.comparisons, *(c for each in withholding for c in each.comparisons)]
        if not overlaps.fits_in_a_round(wanted, len(new.release.sites)):
            self._object([wording.TOO_MANY_SETS])
            return withheld, True

        adding = overlaps.add_up(
            wanted, [new, *subject.held], subject.linked, filters.changed_values()
        )
        table = yield from self._with_others(adding)
        objections = [] if "difference" in self.waived else list(filters.objections(table))
        for check in withholding:
            withheld, more = check.judge(table, withheld)
            objections += more
        self._object(objections)
        if (
            not self.scope.judges_sites_together
            or self._submitted.site in new.release.sites_needing_others
        ):
            return withheld, False
        is_exposed = any(each.would_fail_alone(table, withheld) for each in withholding)
        return withheld, is_exposed or filters.would_fail_alone(table)

    def _judge_amounts(self, subject: NewAndEarlier, passed: PassedOwnRows) -> None:
        profile, new, submitted = self.profile, subject.new, self._submitted
        if not self.scope.limits_what_results_add_up_to:
            return
        releases = [each.release for each in subject.past]
        is_strict = profile.exposure.refuse
        if not self.scope.has_lighter_rules:
            self._object(sparse_tables.objections(new.release, releases, is_strict=is_strict))
        highest = charges.highest_charges(new, subject.past, subject.linked)
        self._object(profile.allowance.objections(highest, self.scope))
        patients = passed.screened.patients_elsewhere or passed.screened.patients
        self._object(
            profile.exposure.objections(
                self.scope,
                submitted.exposure,
                values_in_analysis=patients * len(new.release.origins),
                values_at_all_sites=passed.values_at_all_sites,
                shares_patient_values=submitted.description.shares_times,
            )
        )
        self._object(submitted.further_objections)  # last, since they tell the most

    def _withheld_for(self, facts: Sequence[RowFact], rounded_model: str = "") -> Withheld:
        smallest_cell = self.profile.limits(self.waived).cell
        withheld = covariance.withheld_for(facts, smallest_cell, rounded_model)
        withheld = withheld.together_with(follow_ups.withheld_for(facts, smallest_cell))
        return withheld.together_with(likelihood_digits.withheld_for(facts, smallest_cell))

    def _object(self, objections: Iterable[Objection]) -> None:
        """They go out with the next round, in place of this site's share."""
        self._objections += [each for each in objections if each.rule not in self.waived]

    @property
    def _has_failed_alone(self) -> bool:
        """A site that is judged alone goes straight to check 8 once it has an objection."""
        return bool(self._objections) and not self.scope.judges_sites_together

    def _take_objections(self) -> tuple[Objection, ...]:
        objections, self._objections = tuple(dict.fromkeys(self._objections)), []
        return objections

    def _add_up(
        self, step: str, values: Floats = _NO_VALUES, note: bytes = b"", *, is_charged: bool = False
    ) -> Judging[RoundTotal]:
        if not self.scope.judges_sites_together:  # its objections wait for check 8
            return RoundTotal(values, {self._submitted.site: note})
        heard: RoundTotal = yield AddUp(step, values, note, self._take_objections(), is_charged)
        return heard

    def _with_others(self, adding: Adding[_T]) -> Judging[_T]:
        try:
            share = next(adding)
            while True:
                share = adding.send((yield from self._add_up(share.step, share.values)).values)
        except StopIteration as finished:
            result: _T = finished.value
            return result

    def _greeting(self) -> _Greeting:
        submitted, alone = self._submitted, _end_of(self._submitted.alone)
        would_fail = bool(self.profile.objections(submitted.alone.facts, self.waived))
        if self.scope.judges_sites_together:  # a pooled result may show what this site's would not
            would_fail |= alone.hides_any or self._withheld_for(submitted.alone.facts).digits
        return _Greeting(
            data=submitted.population.data,
            rows=submitted.columns_digest,
            needs_other_sites=alone.patients > 0 and would_fail,
            limits=self.profile.shared_limits(self.waived) | older_sites.MARK_AMONG_LIMITS,
        )

    def _release(self, greetings: Mapping[str, _Greeting], screened: ScreenedRows) -> Release:
        submitted, table = self._submitted, screened.table
        description, population = submitted.description, submitted.population

        def origins(names: Iterable[str]) -> dict[str, str]:
            return {name: population.origins[name].casefold() for name in names}

        reads = origins(need.name for need in description.needs)
        return Release(
            id=sha256(canonical([description.key, *(e.rows for e in greetings.values())]))[:32],
            is_out=submitted.is_to_be_released,
            study=submitted.study.id,
            master=submitted.master,
            analysis=submitted.task.name,
            at=submitted.at,
            data=data_of_sites([each.data for each in greetings.values()]),
            population=population.id,
            source=population.source,
            edition=population.edition,
            extract=submitted.extract,
            origins=origins(description.summed),
            sites=tuple(site.id for site in submitted.study.sites),
            sites_needing_others=tuple(
                site for site, each in greetings.items() if each.needs_other_sites
            ),
            table=table,
            equations=table.equations if table else description.numbers,
            crosses=reads
            if self.scope.is_follow_up
            else origins(table.covariates if table else ()),
            reads=reads,
            title=_title_of(submitted.study, submitted.task),
            lineage=submitted.lineage,
            is_single_study=not self.scope.limits_what_results_add_up_to,
            key=description.key,
            is_final=submitted.is_final and bool(self._reruns),
            boundaries={reads.get(name, name): used for name, used in screened.boundaries.items()},
        )


def _end_of(step: ScreeningStep) -> ScreenedRows:
    assert step.end is not None
    return step.end


def _with_those_ahead(
    new: Release, stored: Sequence[ScreenedAnalysis], ahead: Sequence[ScreenedAnalysis]
) -> list[ScreenedAnalysis]:
    """Each result once, newest first. If one is listed twice, the copy that is out is kept."""
    related = (each for each in ahead if earlier.could_be_subtracted(new, each.release))
    found: dict[str, ScreenedAnalysis] = {}
    for each in (*related, *stored):
        if each.release.is_out or each.release.id not in found:
            found[each.release.id] = each
    return list(found.values())


def _title_of(study: StudySpec, task: Task) -> str:
    """For example: `adjusted` (died ~ treated + age) in "Aspirin after stroke"."""
    if task.is_single:
        return f'the study "{study.title[:_LONGEST_TITLE]}"'
    asked = ", where ".join(
        filter(None, (task.formula.strip() or task.method, task.subgroup.strip()))
    )
    return f'`{task.name}` ({asked[:_LONGEST_TITLE]}) in "{study.title[:_LONGEST_TITLE]}"'
