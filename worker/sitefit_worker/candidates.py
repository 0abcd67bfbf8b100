"""Reads a source for a study, and judges what it finds. Nothing here changes the site's state."""

import asyncio
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from dataclasses import dataclass

import numpy as np

from sitefit_methods.interface import Table
from sitefit_policies import rules
from sitefit_protocol.errors import DataError
from sitefit_protocol.facts import Cost
from sitefit_runtime.calls import Assessment, Terms
from sitefit_sources.interface import Extract
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.differencing import sketches
from sitefit_worker.history import History, history_of
from sitefit_worker.state.studies import HeldStudy
from sitefit_worker.worker import Worker


@dataclass(frozen=True)
class Reading:
    extract: Extract
    table: Table
    snapshot: str  # the name that it would be frozen under


@dataclass(frozen=True)
class Candidate:
    """An extract that has been judged but not yet frozen."""

    reading: Reading
    id: str  # in the ledger
    process: ComputeProcess
    sketch: sketches.Sketch
    history: History
    cost: Cost
    budget: int  # before any top-up
    assessment: Assessment

    def require_passing(self) -> None:
        if blocking := [verdict for verdict in self.assessment.verdicts if verdict.blocks]:
            findings = [f"Rule `{v.rule}`: {finding}" for v in blocking for finding in v.findings]
            raise DataError(
                " ".join(findings),
                "A steward may also waive a rule, with a reason.",
                code=",".join(verdict.rule for verdict in blocking),
            )


async def read(worker: Worker, held: HeldStudy, terms: Terms) -> Reading:
    source = worker.sources.connection(terms.source)
    extract = await worker.extractor.extract(source, held.description.needs, terms.mapping)
    table = Table(extract.rows, extract.columns)
    snapshot = await asyncio.to_thread(worker.snapshots.name_for, held.study.id, table)
    return Reading(extract, table, snapshot)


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
    study, extract, profile = held.study, reading.extract, worker.profile
    async with worker.pool.fresh(study, extract.rows * len(extract.columns)) as process:
        origins = sketches.origins_of(extract)
        loaded = await worker.load(process, study, reading.table, origins, extract.row_ids)
        facts, cost = loaded.facts, await worker.cost_of_fit(process)
        used = np.unpackbits(np.frombuffer(loaded.used, np.uint8), count=extract.rows).view(bool)
        needs = process.description.needs
        sketch = await asyncio.to_thread(
            sketches.sketch, terms.source, extract, needs, used, loaded.terms, worker.sketch_salt
        )
        names = (reading.snapshot, terms.source, extract.edition, *sorted(origins.values()))
        extract_id = worker.vault.digest(*map(str.encode, names), sketch.patients or b"")
        history = await history_of(worker, study.id, extract_id, sketch, in_service)

        budget = profile.budget_for(facts, cost, terms.budget, terms.waivers)
        earlier_budget, topped_up, spent = worker.ledger.balance(history.same_patients)
        if is_refresh and spent:  # only a steward adds to a budget that is in use
            budget = min(budget, earlier_budget)
        evidence = rules.Evidence(
            facts=facts,
            sites=len(study.sites),
            identifiers=extract.identifiers,
            differences=history.differences,
            budget_asked=terms.budget,
            cost=cost,
            budget=budget,
            released_snapshots=len(history.released),
        )
        whole = budget + topped_up
        is_answered = worker.ledger.released_by(extract_id) > 0
        assessment = Assessment(
            mapping=terms.mapping,
            facts=facts,
            verdicts=profile.judge(evidence, terms.waivers),
            budget=whole,
            spent=spent,
            source_released=worker.ledger.released_from(terms.source),
            notes=extract.notes,
            exposure=profile.exposure.caution(
                facts.rows, facts.unknowns, max(whole, spent), history.elsewhere
            ),
            shortfall="" if is_answered else rules.shortfall(cost, whole, spent),
        )
        yield Candidate(reading, extract_id, process, sketch, history, cost, budget, assessment)
