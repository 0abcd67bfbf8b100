"""Judges a whole study on what was read for it. Nothing here changes the site's state."""

import asyncio
import dataclasses
from collections.abc import AsyncIterator, Collection, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass

from msgspec.structs import replace

from sitefit_policies import steward_notes
from sitefit_policies.facts.far_figures import has_extreme_value
from sitefit_policies.history.earlier import ScreenedAnalysis
from sitefit_policies.judge import Refused
from sitefit_policies.rules.budget import shortfall
from sitefit_policies.rules.exposure import PlanExposure
from sitefit_policies.verdicts import Verdict
from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.facts import DataFacts
from sitefit_protocol.sealed.messages import Objection
from sitefit_runtime.calls import AnalysisAssessment, Assessment, Terms
from sitefit_worker import catalogues, exposure, judged_extracts, judging
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.judged_extracts import JudgedExtract
from sitefit_worker.readings import Reading
from sitefit_worker.state.studies import HeldStudy
from sitefit_worker.worker import Worker


@dataclass(frozen=True)
class Candidate:
    """A reading that has been judged but not yet frozen."""

    reading: Reading
    process: ComputeProcess
    parts: dict[str, JudgedExtract]
    assessment: Assessment
    can_strike: bool

    def require_passing(self) -> None:
        """Raises DataError or SetupError, with the findings, if it cannot be approved."""
        found = self.assessment
        if found.obstacle:
            raise SetupError(found.obstacle, code="pooled")
        if problems := [f"{n}: {a.problem}" for n, a in found.analyses.items() if a.problem]:
            raise DataError(" ".join(problems), "A steward may also strike an analysis.")
        if blocking := [verdict for verdict in found.verdicts if verdict.blocks]:
            findings = [f"Rule `{v.rule}`: {finding}" for v in blocking for finding in v.findings]
            strike = ", or strike an analysis" * self.can_strike
            raise DataError(
                " ".join(findings),
                f"A steward may also waive a rule, with a reason{strike}.",
                code=",".join(verdict.rule for verdict in blocking),
            )


def obstacle(worker: Worker, held: HeldStudy) -> str:
    """Returns why a study may not be served as it stands, whatever a steward waives, or ""."""
    study, profile = held.study, worker.profile
    found = "" if held.is_sealed else profile.open_rounds.obstacle()
    if held.lets_master_choose_adder and held.approval is None:  # an approved study keeps running
        found = found or profile.open_rounds.obstacle_to_chosen_adder()
    if held.approval is None:
        found = found or profile.rounding.obstacle(study)
    if found or not study.is_pooled:
        return found
    is_confirmed = bool(worker.rosters.confirmed_for(study))
    return profile.pooled.obstacle(len(study.sites), is_on_confirmed_roster=is_confirmed)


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
    """Judges each analysis that is not struck, and yields the findings as a candidate.

    Its compute process holds the rows until the block ends. Raises DataError if a single study's
    rows cannot be used. In a plan, that is reported as the one analysis's problem.
    """
    study, extract = held.study, reading.extract
    notes = [steward_notes.CHOSEN_ADDER] if held.lets_master_choose_adder else []
    if study.is_rounded and not study.is_catalogue:
        extreme = await asyncio.to_thread(_with_extreme_values, held, reading)
        notes += steward_notes.on_extreme_values(extreme)
    async with worker.pool.fresh(study, extract.rows * len(extract.origins)) as process:
        await worker.load(process, study, reading.table, extract.row_ids)
        if study.is_catalogue:
            stop = obstacle(worker, held)
            found = await catalogues.assess(worker, held, terms, reading, process, stop)
            found = replace(found, notes=(*found.notes, *notes))
            yield Candidate(reading, process, {}, found, can_strike=False)
            return
        judged_parts, analyses, siblings = dict[str, JudgedExtract](), {}, list[ScreenedAnalysis]()
        for name, analysis in process.description.analyses.items():
            if name in terms.struck:
                continue
            try:
                part = await judged_extracts.judge(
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
            title = name if study.is_plan else "this model"
            if not study.is_pooled:  # whose rows can be judged only with the other sites
                # It is judged as a run will judge it, so that the steward sees the verdict now.
                engine = judging.EngineDriver(worker, held, process, siblings)
                task = study.task(name)
                await engine.submit(
                    task, analysis, terms, reading.population, part.id, part.sketch, PlanExposure()
                )
                if isinstance(verdict := (await engine.verdicts_alone())[name], Refused):
                    part = _with_objections(part, verdict.objections)
                else:
                    admitted = verdict.analysis
                    siblings[:0] = [] if any(e.blocks for e in part.verdicts) else [admitted]
                    if not study.is_rounded:
                        withheld = admitted.release.withheld
                        notes += steward_notes.withheld(title, withheld, held.is_sealed)
            if analysis.gives_table and part.is_all_categorical and not study.is_rounded:
                notes.append(steward_notes.SPARSE_TABLE.format(title))
            judged_parts[name] = part
            analyses[name] = AnalysisAssessment(
                rows=part.size.rows,
                dropped=part.size.dropped,
                verdicts=tuple(each for each in part.verdicts if each.findings),
            )
        assessment = _assessment(worker, held, terms, reading, judged_parts, analyses)
        assessment = replace(assessment, notes=(*assessment.notes, *notes))
        yield Candidate(reading, process, judged_parts, assessment, can_strike=study.is_plan)


def _with_extreme_values(held: HeldStudy, reading: Reading) -> list[str]:
    numbers = {need.name for need in held.description.needs if need.kind == "number"}
    columns = reading.table.columns
    return [name for name in columns if name in numbers and has_extreme_value(columns[name])]


def _with_objections(part: JudgedExtract, objections: Sequence[Objection]) -> JudgedExtract:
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
    judged_parts: dict[str, JudgedExtract],
    analyses: dict[str, AnalysisAssessment],
) -> Assessment:
    every, ledger = list(judged_parts.values()), worker.ledger
    facts = max((part.size for part in every), key=lambda f: f.rows, default=DataFacts(rows=0))
    amounts = [(part.account, max(part.budget + part.topped_up, part.spent)) for part in every]
    told = exposure.notice(worker.profile, held, terms, amounts, unknowns_of(held, reading, every))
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

    shortfalls = (
        shortfall(part.cost, part.budget + part.topped_up, part.spent)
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
        notes=reading.extract.notes,
        exposure=told.warning,
        shortfall=next(filter(None, shortfalls), ""),
        tampering=told.tampering,
        obstacle=obstacle(worker, held),
        analyses=analyses,
    )


def unknowns_of(held: HeldStudy, reading: Reading, every: Sequence[JudgedExtract]) -> int:
    """Returns how many values the study's rows hold at this site: patients times variables."""
    if not held.study.is_plan:
        return every[0].size.unknowns
    rows = max((part.size.rows for part in every), default=0)
    return min(rows, reading.population.patient_count) * max(len(reading.extract.origins), 1)
