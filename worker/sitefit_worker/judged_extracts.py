"""Judges one analysis on what was read for it, and works out its budget.

This is done at an approval, at a refresh, and when a follow-up is taken up. Part of it is to
compare the new extract with every one that has released anything, or still can.
"""

import asyncio
from collections.abc import Collection
from dataclasses import dataclass, field

from sitefit_policies.facts.records import Evidence
from sitefit_policies.history.sketches import sketches
from sitefit_policies.history.sketches.sketches import Sketch
from sitefit_policies.rules import reruns
from sitefit_policies.rules.budget import NO_LIMIT
from sitefit_policies.rules.difference import extracts, rosters
from sitefit_policies.scope import Scope
from sitefit_policies.verdicts import Verdict
from sitefit_protocol.facts import Cost, DataFacts, Description
from sitefit_runtime.calls import Terms
from sitefit_worker import populations
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.readings import Reading
from sitefit_worker.state.ledger import KnownExtract
from sitefit_worker.state.studies import Account, HeldStudy
from sitefit_worker.worker import Worker


@dataclass
class History:
    """How a new extract compares with the earlier ones at this site."""

    differences: dict[str, int] = field(default_factory=dict)  # the small ones, by label
    same_patients: list[str] = field(default_factory=list)  # this study's extracts of them
    released: list[str] = field(default_factory=list)  # this study's other extracts, oldest first
    elsewhere: int = 0  # what other studies have released, or may, about the same values


async def history_of(
    worker: Worker,
    held: HeldStudy,
    study: str,
    extract: str,
    sketch: Sketch,
    in_service: Collection[str],
) -> History:
    """Compares an extract's sketch with those in the ledger, and returns what that shows.

    `study` is the ledger's name for the analysis. Only one earlier sketch is in memory at a time,
    and runs are answered meanwhile.
    """
    minimum = worker.profile.difference.minimum
    scope = Scope.of_study(held.study).under(worker.profile.limits())

    def compare(known: KnownExtract, sealed: bytes) -> extracts.ComparedExtract:
        other, is_own = worker.ledger.unseal(known.id, sealed), known.study == study
        return extracts.compare(
            sketch,
            other,
            scope,
            minimum,
            is_own=is_own,
            is_of_a_plan="/" in known.study,
            has_reruns=bool(held.study.reruns),
        )

    history, elsewhere = History(), dict[str, float]()
    for known in worker.ledger.extracts():
        counts = known.released or known.id in in_service
        # A plan's analyses are judged against each other by their row sets.
        is_sibling = known.study != study and known.study.startswith(f"{held.lineage}/")
        if is_sibling or not counts or not (sealed := worker.ledger.sealed_sketch(known.id)):
            continue
        difference, common = await asyncio.to_thread(compare, known, sealed)
        if difference:
            label = "an earlier snapshot" if known.study == study else f"study {known.study[:12]}"
            label += f", in {difference.label}" * bool(difference.label)
            history.differences.setdefault(label, difference.rows)
        if known.study == study:
            history.same_patients += [known.id] * bool(common)
            history.released += [known.id] * (known.released > 0 and known.id != extract)
        elif common:
            budget, topped_up, spent = worker.ledger.balance([known.id])
            numbers = max(spent, (budget + topped_up) * (known.id in in_service))
            part = numbers if numbers >= NO_LIMIT else common * numbers
            elsewhere[known.account] = max(part, elsewhere.get(known.account, 0))
    history.elsewhere = round(sum(elsewhere.values()))
    return history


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
        """What an approval keeps of this extract."""
        return Account(
            extract=self.id,
            rows=self.size.rows,
            cost=self.cost,
            unknowns=self.size.unknowns,
            elsewhere=self.history.elsewhere,
            has_small_group=self.has_small_group,
        )

    def enter(self, worker: Worker, source: str, sealed_sketch: bytes) -> None:
        """Records the extract in the ledger, with its budget."""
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
    """Returns the rules' verdicts on one analysis, and its budget. Nothing is stored.

    The `process` holds the reading's rows already. Without `may_refill`, a budget that is partly
    spent cannot grow. Raises DataError if the rows cannot be used for the analysis.
    """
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
