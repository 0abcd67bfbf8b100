"""Judges one analysis on this site's rows, and works out its budget."""

from collections.abc import Collection
from dataclasses import dataclass

from msgspec.structs import replace

from sitefit_policies import rules
from sitefit_policies.profile import Verdict
from sitefit_protocol.facts import Cost, DataFacts, Description
from sitefit_runtime.calls import Terms
from sitefit_worker.admission import partners
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.differencing import sketches
from sitefit_worker.history import History, history_of
from sitefit_worker.readings import Reading
from sitefit_worker.state.studies import Account, HeldStudy
from sitefit_worker.worker import Worker

# Under `pooled`, a screening judges these on all sites' rows.
_SCREENED = ("rows", "events", "cell", "columns", "leverage", "budget", "exposure")


@dataclass(frozen=True)
class Part:
    """One analysis's extract, judged but not yet in the ledger."""

    id: str
    subject: str  # what the ledger calls its study
    sketch: sketches.Sketch
    history: History
    facts: DataFacts
    cost: Cost
    budget: int  # before any top-up
    topped_up: int
    spent: int
    verdicts: tuple[Verdict, ...]
    has_small_group: bool
    shares_times: bool

    @property
    def account(self) -> Account:
        return Account(
            extract=self.id,
            rows=self.facts.rows,
            cost=self.cost,
            unknowns=self.facts.unknowns,
            elsewhere=self.history.elsewhere,
            has_small_group=self.has_small_group,
            shares_times=self.shares_times,
        )

    def enter(self, worker: Worker, source: str, sealed_sketch: bytes) -> None:
        same_patients = self.history.same_patients
        worker.ledger.enter(
            self.id, self.subject, source, sealed_sketch, same_patients, self.budget
        )


async def judge(
    worker: Worker,
    held: HeldStudy,
    terms: Terms,
    reading: Reading,
    process: ComputeProcess,
    analysis: Description,
    in_service: Collection[str],
    *,
    may_refill: bool,
) -> Part:
    """The `process` holds the reading's rows already."""
    study, extract, profile = held.study, reading.extract, worker.profile
    needed = {need.name for need in analysis.needs}
    origins = {n: o for n, o in sketches.origins_of(extract).items() if n in needed}
    facts, sketch = await worker.sketched(process, analysis, origins, terms.source, extract.edition)
    cost = await worker.cost_of_fit(process, analysis)
    subject = f"{held.lineage}/{analysis.key}" if study.is_plan else study.id
    names = [reading.snapshot, terms.source, extract.edition, *sorted(origins.values())]
    names += [analysis.key] * study.is_plan
    extract_id = worker.vault.digest(*map(str.encode, names), sketch.patients or b"")
    history = await history_of(worker, held, subject, extract_id, sketch, in_service)

    # What one fit needs does not depend on how many of the pooled rows are this site's.
    waived = [*terms.waivers, *["budget"] * study.is_pooled]
    budget = profile.budget_for(facts, cost, terms.budget, waived)
    earlier_budget, topped_up, spent = worker.ledger.balance(history.same_patients)
    if spent and not may_refill:  # only a steward adds to a budget that is in use
        budget = min(budget, earlier_budget)
    summed = {name: origins[name] for name in analysis.summed}
    releases = () if study.is_plan else worker.releases.binding(study.id)  # a plan is screened
    earlier = partners.left_out(held, terms.source, extract.edition, summed, releases)
    evidence = rules.Evidence(
        facts=facts,
        sites=len(study.sites),
        identifiers=tuple(name for name in extract.identifiers if name in needed),
        differences=history.differences,
        budget_asked=terms.budget,
        cost=cost,
        budget=budget,
        released_snapshots=len(history.released),
        left_out=earlier.study[:12] if earlier else "",
    )
    verdicts = tuple(
        _left_to_screening(each) if study.is_pooled else each
        for each in profile.judge(evidence, terms.waivers)
        if study.is_plan or each.rule != "allowance"
    )
    is_small = study.is_pooled and bool(facts.rows and profile.objections([facts], ()))
    return Part(
        extract_id,
        subject,
        sketch,
        history,
        facts,
        cost,
        budget,
        topped_up,
        spent,
        verdicts,
        is_small,
        analysis.shares_times,
    )


def _left_to_screening(verdict: Verdict) -> Verdict:
    if verdict.rule == "difference":  # so far it has only compared this with single studies
        return replace(verdict, per_round=True)
    return replace(verdict, findings=(), per_round=True) if verdict.rule in _SCREENED else verdict
