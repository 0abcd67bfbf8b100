"""Sites that judge and fit in one process, with the real engine, methods and fixed-point sums.

There is no network, sandbox, ledger or approval here. Each site drives the same generators as a
worker, and remembers its results as a worker does, so the rules on earlier results apply.
"""

import dataclasses
import itertools
from collections import Counter

import msgspec
import numpy as np
from msgspec.structs import replace

from sitefit_methods import rounds
from sitefit_methods.costs import cost_of_pooled_fit
from sitefit_methods.interface import Place, Table
from sitefit_policies.fit_rounds import QueryRules
from sitefit_policies.history.earlier import could_be_subtracted
from sitefit_policies.history.releases import earlier_boundaries
from sitefit_policies.history.sketches.sketches import Sketching
from sitefit_policies.judge import (
    AddUp,
    BeginScreening,
    FetchEarlier,
    Judge,
    Refused,
    RoundTotal,
    StoredResults,
    Submission,
)
from sitefit_policies.rules.exposure import PlanExposure
from sitefit_policies.scope import Scope
from sitefit_policies.screening import Thresholds
from sitefit_policies.whole_plan import judge_plan
from sitefit_policies.withheld import NOTHING_WITHHELD
from sitefit_protocol import fixedpoint
from sitefit_protocol.encoding import sha256
from sitefit_protocol.messages import Word
from sitefit_sources.interface import Extract
from sitefit_worker.compute.analyses import Analyses
from sitefit_worker.compute.calls import AddFollowUp
from sitefit_worker.populations import population_of
from support import fitting

_CLOCK = itertools.count()


class _Digests:
    """In place of a site's vault."""

    def digest(self, *parts):
        return sha256(b"|".join(map(bytes, parts)))[:32]


@dataclasses.dataclass
class Refusal:
    objections: tuple

    @property
    def rule(self):
        return self.objections[0].rule

    def __str__(self):
        return " ".join(f"{each.rule} ({each.term}): {each.remedy}" for each in self.objections)


class Site:
    """`rows` is a data frame, or a Table as a source delivers it. A column `record` gives ids."""

    def __init__(self, number, rows, policy, waived):
        self.card, self.rows = fitting.card(number), rows
        self.profile, self.waived, self.released = fitting.profile(policy), waived, {}
        self.judges, self._keys = {}, {}  # of the analyses that await a verdict

    def load(self, spec, is_final=False):
        self.is_final = is_final
        # A worker holds the approved plan, and hears of a follow-up only when asked to run it.
        self.spec, self.analyses = spec, Analyses(replace(spec, follow_ups={}))
        position, needs = spec.position(self.card.id), self.analyses.description.needs
        is_table = isinstance(self.rows, Table)
        table = self.rows.copy() if is_table else fitting.table(self.rows, needs, position)
        has_ids = not is_table and "record" in self.rows
        self._ids = self.rows.record.to_numpy(np.uint64) if has_ids else None
        origins = {name: name for name in table.columns}
        # As for a file, whose edition changes with any of its columns.
        edition = "" if is_table else sha256(self.rows.to_csv().encode())
        extract = Extract(
            rows=table.rows,
            columns=table.columns,
            origins=origins,
            row_ids=self._ids,
            edition=edition,
        )
        self._population = population_of(_Digests(), spec.id, "rows", extract, needs, spec.patient)
        self.place = Place(position, self.profile.cell.minimum, Scope.of_study(spec))
        self.analyses.load(Table(table.rows, table.columns, position), self._ids, self.place)

    def submit(self, name, earlier_fit):
        spec, population, self.name = self.spec, self._population, name
        description = self.analyses.description.analyses.get(name)
        description = description or self._take_up_follow_up(name)
        self.key = self._keys[name] = description.key
        thresholds = Thresholds(self.profile.limits(self.waived), self.profile.limits())
        origins = {need.name: need.name for need in description.needs}
        asked = Sketching(
            source="rows",
            edition=population.edition,
            needs=description.needs,
            origins=origins,
            salt="",
        )
        prepared = self.analyses.prepare(self.key, thresholds, asked)
        if earlier_fit:
            self.analyses.use_fit(name, self.key, earlier_fit)
        read = [str(population.rows), *(population.digests[e.name] for e in description.needs)]
        submission = Submission(
            study=spec,
            task=spec.task(name),
            description=description,
            site=self.card.id,
            master="",
            lineage=spec.amends or spec.id,
            at=next(_CLOCK),
            is_to_be_released=True,
            is_final=self.is_final,
            population=population,
            columns_digest=_Digests().digest(*map(str.encode, read)),
            extract="",
            sketch=prepared.sketch,
            alone=self.analyses.screened_alone(name, self.key, thresholds),
            exposure=PlanExposure(),
            earlier_fit=earlier_fit,
            further_objections=(),
        )
        self.judge = self.judges[name] = Judge(submission, self.profile, self.waived)

    def _take_up_follow_up(self, name):
        asked = AddFollowUp(
            name=name,
            definition=self.spec.follow_ups[name],
            approved=tuple(self.spec.analyses),
            allows_lighter_rules=self.profile.limits().allows_lighter_rules,
        )
        description = self.analyses.add_follow_up(asked)
        releases = [each.release for each in reversed(self.released.values())]
        earlier = earlier_boundaries(releases, description.key, self._population)
        self.analyses.set_earlier_boundaries(description.key, earlier)
        return description

    def judging(self):
        """Yields each round with the other sites, and answers the engine's other requests."""
        judges, self.judges = self.judges, {}
        steps, answers, screenings = judge_plan(judges), None, {}
        while True:
            try:
                requests = steps.send(answers)
            except StopIteration as finished:
                self.verdicts = finished.value
                return
            if all(isinstance(each, AddUp) for each in requests.values()):
                answers = yield requests
            else:
                answers = {name: self._answer(name, e, screenings) for name, e in requests.items()}

    @property
    def admitted(self):
        """The verdict on the analysis that was submitted last."""
        return self.verdicts[self.name]

    def record(self):
        if not self.admitted.is_repeat:
            self.released[self.admitted.analysis.release.id] = self.admitted.analysis

    def _answer(self, name, request, screenings):
        if isinstance(request, FetchEarlier):
            past, new = reversed(self.released.values()), request.new.release
            return StoredResults([e for e in past if could_be_subtracted(new, e.release)], ())
        if isinstance(request, BeginScreening):
            screenings[name] = self.analyses.screening(name, self._keys[name], **request._asdict())
            return screenings[name].advance()
        return screenings[name].advance(request.totals)


class SitesInMemory:
    """To refresh a site, set its `rows`. For a site to leave, take it out of `sites`."""

    def __init__(self, frames, policy="standard", waived=()):
        self.sites = [Site(number, rows, policy, waived) for number, rows in enumerate(frames)]

    def run(self, study, only=None, withheld=NOTHING_WITHHELD, final=False):
        """Each analysis's `fitting.Fit` or `Refusal`, by name. `withheld` adds to what rules do."""
        spec, found, self._fit_for_later = self._load(study, final), {}, {}

        def result_of(task, withheld=NOTHING_WITHHELD):
            earlier = task.earlier and (found.get(task.earlier.name) or result_of(task.earlier))
            if isinstance(earlier, Refusal):
                return earlier
            refusal = self._judge(task.name, earlier and self._fit_for_later[task.earlier.name])
            if refusal:
                return refusal
            fit = self._fit(withheld)
            self._fit_for_later[task.name] = fit.outcome.values | self._exact
            return fit

        for name in only or (*spec.analyses, *spec.follow_ups) or (spec.task().name,):
            found[name] = result_of(spec.task(name), withheld)
        return found

    def check(self, study, name):
        """The `Refusal` of that analysis, or None. Nothing is fitted or recorded."""
        self._load(study)
        return self._judge(name, None)

    def check_together(self, study):
        """Each analysis's `Refusal` or what it withholds, from one screening of them all."""
        spec = self._load(study)
        for site, name in itertools.product(self.sites, spec.analyses):
            site.submit(name, None)
        return {
            name: Refusal(each.objections) if isinstance(each, Refused) else each.hiding.withheld
            for name, each in self._verdicts().items()
        }

    def _load(self, study, is_final=False):
        spec = getattr(study, "_spec", study).replace(sites=[site.card for site in self.sites])
        for site in self.sites:
            site.load(spec, is_final)
        return spec

    @np.errstate(all="ignore")
    def _judge(self, name, earlier_fit):
        for site in self.sites:
            site.submit(name, earlier_fit)
        verdict = self._verdicts()[name]
        return Refusal(verdict.objections) if isinstance(verdict, Refused) else None

    @np.errstate(all="ignore")
    def _verdicts(self):
        """Carries the rounds of a screening between the sites."""
        steps, answers, self.rounds = [site.judging() for site in self.sites], None, []
        while by_site := [e for each in steps if (e := _next_round(each, answers))]:
            assert [list(each) for each in by_site] == [list(by_site[0])] * len(self.sites)
            self.rounds.append(by_site[0])
            answers = {name: self._added([each[name] for each in by_site]) for name in by_site[0]}
        return self.sites[0].verdicts

    def _added(self, requests):
        assert len({(each.step, len(each.values)) for each in requests}) == 1
        if objections := [found for each in requests for found in each.objections]:
            return Refused(tuple(dict.fromkeys(objections)))
        notes = {s.card.id: e.note for s, e in zip(self.sites, requests, strict=True)}
        return RoundTotal(_total(each.values for each in requests), notes)

    @np.errstate(all="ignore")
    def _fit(self, withheld):
        halves, rules = [], []
        for site in self.sites:
            site.record()
            hiding = site.admitted.hiding
            hiding = replace(hiding, withheld=hiding.withheld.together_with(withheld))
            solver, half = site.analyses.fit(site.name, site.key, hiding)
            halves.append((half, site.place))
            own, strictest = (site.profile, site.waived), (site.judge.profile, site.judge.waived)
            scope = site.judge.scope
            rules.append(QueryRules(scope=scope, rows=half.rows_used, own=own, strictest=strictest))
        asked, spent, refusals = 0, 0, Counter()
        while solver.outcome is None:
            asked, spent = asked + 1, spent + solver.size * solver.query.is_charged
            answers = [rounds.share(*each, solver.query) for each in halves]
            # A worker sends both to its compute process, or gets them from it.
            msgspec.json.encode([msgspec.convert(solver.query.step, Word), answers[0][1]])
            shares, broken = zip(
                *(each.share_of(*answer) for each, answer in zip(rules, answers, strict=True)),
                strict=True,
            )
            broken = set(broken) - {""}
            if not (broken or all(map(fixedpoint.fits, shares))):
                broken = {"finite"}
            if not broken:
                total, rule = rules[0].total_of(_total(shares), solver.size)
                broken = {rule} - {""}
            refusals.update(broken)
            solver.advance(None if broken else total)
        self.own_results = [solver.for_steward(half) for half, _ in halves]  # of the latest fit
        msgspec.json.encode(self.own_results)
        self._exact = {"coef": solver.exact_coefficients} if solver.exact_coefficients else {}
        budget = cost_of_pooled_fit(site.analyses.methods[site.key]).ample
        return fitting.Fit(solver.outcome, asked, refusals, spent / budget)


def _next_round(steps, total):
    try:
        return steps.send(total)
    except StopIteration:
        return None


def _total(shares):
    return fixedpoint.decode(sum(map(fixedpoint.encode, shares)))
