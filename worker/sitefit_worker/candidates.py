"""Judges a whole study on what was read for it. Nothing here changes the site's state."""

import dataclasses
from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

from msgspec.structs import replace

from sitefit_policies import rules
from sitefit_policies.profile import Verdict
from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.facts import DataFacts, Description
from sitefit_protocol.sealed.messages import Objection
from sitefit_runtime.calls import AnalysisAssessment, Assessment, Terms
from sitefit_worker import exposure, parts
from sitefit_worker.admission.exchange import Alone, Refused
from sitefit_worker.admission.past import Summing, past_of
from sitefit_worker.admission.steps import Admission, origins_of
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.parts import Part
from sitefit_worker.readings import Reading
from sitefit_worker.state.studies import HeldStudy
from sitefit_worker.worker import Worker

_WITHIN_LEVELS = (
    "Warning: every term is categorical, so the result shows each level's events, and some are "
    "few here ({}). A plan would be refused for that."
)
_TABLE = (
    "Warning: every term of {} is categorical. Its exact result can be solved for how many "
    "patients have each combination of them over all sites, even where that is one patient."
)


@dataclass(frozen=True)
class Candidate:
    """A reading that has been judged but not yet frozen."""

    reading: Reading
    process: ComputeProcess
    parts: dict[str, Part]
    assessment: Assessment

    def require_passing(self) -> None:
        found = self.assessment
        if found.obstacle:
            raise SetupError(found.obstacle, code="pooled")
        if problems := [f"{n}: {a.problem}" for n, a in found.analyses.items() if a.problem]:
            raise DataError(" ".join(problems), "A steward may also strike an analysis.")
        if blocking := [verdict for verdict in found.verdicts if verdict.blocks]:
            findings = [f"Rule `{v.rule}`: {finding}" for v in blocking for finding in v.findings]
            strike = ", or strike an analysis" * bool(self.reading.population)
            raise DataError(
                " ".join(findings),
                f"A steward may also waive a rule, with a reason{strike}.",
                code=",".join(verdict.rule for verdict in blocking),
            )


def obstacle(worker: Worker, held: HeldStudy) -> str:
    """Why a study may not be served as it stands, whatever a steward waives; or ""."""
    study, pooled = held.study, worker.profile.pooled
    if not held.is_sealed and worker.profile.open_rounds.refuse:
        return "It came by the routes of version 0.1, and this site's profile refuses open rounds."
    if not study.is_pooled:
        return ""
    if not pooled.allowed:
        return (
            "This site's profile does not allow pooled plans. IT can allow them under [pooled], "
            'or the investigator can use disclosure = "site".'
        )
    if len(study.sites) < pooled.sites:
        return (
            f"This site's profile asks for {pooled.sites} sites in a pooled plan. The "
            "investigator must add more."
        )
    if not worker.rosters.confirmed_for(study):
        return (
            "A pooled plan needs all its sites on one roster that this site has confirmed, since "
            "a made-up site could hide this one's small counts. Add the consortium's roster, and "
            "confirm its fingerprint."
        )
    return ""


@asynccontextmanager
async def judged(
    worker: Worker,
    held: HeldStudy,
    terms: Terms,
    reading: Reading,
    in_service: Collection[str],
    *,
    is_refresh: bool,
) -> AsyncIterator[Candidate]:
    study, extract = held.study, reading.extract
    async with worker.pool.fresh(study, extract.rows * len(extract.origins)) as process:
        await worker.load(process, study, reading.table, extract.row_ids)
        judged_parts, analyses, siblings = dict[str, Part](), {}, list[Summing]()
        for name, analysis in process.description.analyses.items():
            if name in terms.struck:
                continue
            try:
                part = await parts.judge(
                    worker,
                    held,
                    terms,
                    reading,
                    process,
                    analysis,
                    in_service,
                    may_refill=not is_refresh,
                )
            except DataError as error:
                extract.places.locate(error)
                if not study.is_plan:
                    raise
                analyses[name] = AnalysisAssessment(problem=str(error))
                continue
            objections: Sequence[Objection] = ()
            if study.is_plan and not study.is_pooled:
                objections = await _screen_alone(
                    worker, held, terms, reading, process, name, analysis, part, siblings
                )
            judged_parts[name] = part = _with_objections(part, objections)
            analyses[name] = AnalysisAssessment(
                rows=part.facts.rows,
                dropped=part.facts.dropped,
                verdicts=tuple(each for each in part.verdicts if each.findings),
            )
        assessment = _assessment(worker, held, terms, reading, judged_parts, analyses)
        yield Candidate(reading, process, judged_parts, assessment)


async def _screen_alone(
    worker: Worker,
    held: HeldStudy,
    terms: Terms,
    reading: Reading,
    process: ComputeProcess,
    name: str,
    analysis: Description,
    part: Part,
    siblings: list[Summing],
) -> Sequence[Objection]:
    """As a run will, so that the steward sees it now. One that passes joins the `siblings`."""
    population = reading.population
    assert population is not None
    stored = past_of(worker, held.study.id, population, origins_of(analysis, population))
    past = {each.release.id: each for each in (*siblings, *stored)}
    admission = Admission(
        worker=worker,
        held=held,
        profile=worker.profile,
        waived=terms.waivers,
        population=population,
        process=process,
        name=name,
        analysis=analysis,
        is_follow_up=False,
        extract=part.id,
        sketch=part.sketch,
        exchange=Alone(worker.site_id),
        run="",
    )
    try:
        passed = await admission.screen()
        await passed.admission.judge(passed, list(past.values()))
    except Refused as refused:
        return refused.objections
    if not any(each.blocks for each in part.verdicts):
        siblings.insert(0, passed.summing)
    return ()


def _with_objections(part: Part, objections: Sequence[Objection]) -> Part:
    """A rule that has findings of its own says the same with counts, so it gets no more."""

    def verdict(each: Verdict) -> Verdict:
        words = (f"{o.term or 'Its rows'}: {o.remedy}" for o in objections if o.rule == each.rule)
        return replace(each, findings=each.findings or tuple(words))

    return dataclasses.replace(part, verdicts=tuple(map(verdict, part.verdicts)))


def _assessment(
    worker: Worker,
    held: HeldStudy,
    terms: Terms,
    reading: Reading,
    judged_parts: dict[str, Part],
    analyses: dict[str, AnalysisAssessment],
) -> Assessment:
    every, ledger = list(judged_parts.values()), worker.ledger
    facts = max((part.facts for part in every), key=lambda f: f.rows, default=DataFacts(rows=0))
    amounts = [(part.account, max(part.budget + part.topped_up, part.spent)) for part in every]
    told = exposure.told(worker.profile, held.study, terms, amounts, unknowns_of(reading, every))
    verdicts: dict[str, Verdict] = {}
    for name, part in judged_parts.items():
        for each in part.verdicts:
            prefix = f"In {name}: " * held.study.is_plan
            earlier = verdicts[each.rule].findings if each.rule in verdicts else ()
            verdicts[each.rule] = replace(
                each, findings=(*earlier, *(prefix + f for f in each.findings))
            )
    if told.refusal and every:
        verdicts["exposure"] = replace(verdicts["exposure"], findings=(told.refusal,))

    notes = reading.extract.notes
    minimum = worker.profile.cell.minimum
    few = [each for each in facts.within_levels if each.rows < minimum]
    if few and not held.study.is_plan:
        notes += (_WITHIN_LEVELS.format(few[0].label),)
    for name, part in judged_parts.items():
        if (
            part.facts.within_levels
            and held.description.analyses.get(name, held.description).gives_table
        ):
            notes += (_TABLE.format(name if held.study.is_plan else "this model"),)
    shortfalls = (
        rules.shortfall(part.cost, part.budget + part.topped_up, part.spent)
        for part in every
        if not any(map(ledger.released_by, [part.id, *part.history.released * held.study.is_plan]))
    )
    return Assessment(
        mapping=terms.mapping,
        facts=facts,
        verdicts=tuple(verdicts.values()),
        budget=sum(part.budget + part.topped_up for part in every),
        spent=sum(part.spent for part in every),
        source_released=ledger.released_from(terms.source),
        notes=notes,
        exposure=told.warning,
        shortfall=next(filter(None, shortfalls), ""),
        tampering=told.tampering,
        obstacle=obstacle(worker, held),
        analyses=analyses,
    )


def unknowns_of(reading: Reading, every: Sequence[Part]) -> int:
    """The numbers that the study's rows hold here."""
    if reading.population is None:
        return every[0].facts.unknowns
    rows = max((part.facts.rows for part in every), default=0)
    return min(rows, reading.population.patient_count) * max(len(reading.extract.origins), 1)
