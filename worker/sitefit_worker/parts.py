"""Gathers what the rules need to judge one analysis at approval, and its budget."""

from collections.abc import Collection
from dataclasses import dataclass

from sitefit_policies.facts.records import Evidence
from sitefit_policies.history.sketches import sketches
from sitefit_policies.rules import reruns
from sitefit_policies.rules.difference import rosters
from sitefit_policies.scope import Scope
from sitefit_policies.verdicts import Verdict
from sitefit_protocol.facts import Cost, DataFacts, Description
from sitefit_runtime.calls import Terms
from sitefit_worker import populations
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.history import History, history_of
from sitefit_worker.readings import Reading
from sitefit_worker.state.studies import Account, HeldStudy
from sitefit_worker.worker import Worker


@dataclass(frozen=True)
class JudgedExtract:
    """One analysis's extract, judged but not yet in the ledger."""

    id: str
    subject: str  # what the ledger calls its study
    sketch: sketches.Sketch
    history: History
    size: DataFacts
    is_all_categorical: bool
    cost: Cost
    budget: int  # before any top-up
    topped_up: int
    spent: int
    verdicts: tuple[Verdict, ...]
    has_small_group: bool

    @property
    def account(self) -> Account:
        return Account(
            extract=self.id,
            rows=self.size.rows,
            cost=self.cost,
            unknowns=self.size.unknowns,
            elsewhere=self.history.elsewhere,
            has_small_group=self.has_small_group,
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
) -> JudgedExtract:
    """The `process` holds the reading's rows already."""
    study, extract, profile = held.study, reading.extract, worker.profile
    needed = {need.name for need in analysis.needs}
    origins = {n: o for n, o in populations.origins_of(extract).items() if n in needed}
    prepared = await worker.sketched(
        process, analysis, origins, terms.waivers, terms.source, extract.edition
    )
    size, sketch, scope = prepared.size, prepared.sketch, Scope.of_study(study)
    cost = await worker.cost_of_fit(process, analysis)
    subject = f"{held.lineage}/{analysis.key}" if study.is_plan else study.id
    names = [reading.snapshot, terms.source, extract.edition, *sorted(origins.values())]
    names += [analysis.key] * study.is_plan
    extract_id = worker.vault.digest(*map(str.encode, names), sketch.patients or b"")
    history = await history_of(worker, held, subject, extract_id, sketch, in_service)

    is_planned = any(each.key == analysis.key for each in held.description.analyses.values())
    runs = reruns.runs_allowed(study.reruns) if is_planned else 1
    budget = profile.budget_for(size, cost, terms.budget, terms.waivers, scope, runs)
    earlier_budget, topped_up, spent = worker.ledger.balance(history.same_patients)
    if spent and not may_refill:  # only a steward adds to a budget that is in use
        budget = min(budget, earlier_budget)
    earlier = rosters.left_out(
        () if study.is_plan else worker.releases.binding(study.id),  # a plan's screening does this
        sites=[site.id for site in study.sites],
        master=held.master,
        source=terms.source,
        edition=extract.edition,
        origins={name: origins[name] for name in analysis.summed},
    )
    evidence = Evidence(
        size=size,
        facts=prepared.facts,
        sites=len(study.sites),
        identifiers=tuple(name for name in extract.identifiers if name in needed),
        differences=history.differences,
        budget_asked=terms.budget,
        cost=cost,
        budget=budget,
        released_snapshots=len(history.released),
        left_out=earlier.study[:12] if earlier else "",
    )
    would_fail_alone = prepared.hides_a_group or profile.objections(prepared.facts, ())
    return JudgedExtract(
        id=extract_id,
        subject=subject,
        sketch=sketch,
        history=history,
        size=size,
        is_all_categorical=prepared.is_all_categorical,
        cost=cost,
        budget=budget,
        topped_up=topped_up,
        spent=spent,
        verdicts=profile.verdicts(evidence, terms.waivers, scope),
        has_small_group=scope.judges_sites_together and bool(size.rows and would_fail_alone),
    )
