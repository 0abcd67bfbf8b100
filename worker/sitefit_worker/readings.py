"""Reads the columns that a study needs: from its source, or from the snapshot that it amends."""

import asyncio
from dataclasses import dataclass

import numpy as np

from sitefit_methods.interface import Table
from sitefit_policies.history.releases import Population
from sitefit_protocol.facts import Need
from sitefit_protocol.sources import ColumnRule, Mapping
from sitefit_protocol.study import Variable
from sitefit_runtime.calls import Terms
from sitefit_sources.interface import Extract
from sitefit_sources.mapping import in_study_unit, unit_assumed
from sitefit_worker import populations
from sitefit_worker.state.studies import Approval, HeldStudy
from sitefit_worker.worker import Worker

_CARRIED = "The snapshot of the plan that this one amends carries over. A refresh reads the source."


@dataclass(frozen=True)
class Reading:
    """The rows that were read for a study, before they are judged and frozen as its snapshot."""

    extract: Extract
    table: Table  # until a compute process takes its columns
    snapshot: str  # the name that it would be frozen under
    population: Population
    carried: Approval | None = None  # of the amended plan, if the rows are its snapshot's


def needs_of(held: HeldStudy, terms: Terms) -> tuple[Need, ...]:
    """Returns the variables that must be read for a study on these terms.

    It leaves out those that only struck analyses use. A variable that no analysis uses is read only
    if follow-ups are allowed.
    """
    analyses = held.description.analyses or {"": held.description}
    kept, struck = {held.study.patient}, set[str]()
    for name, analysis in analyses.items():
        (struck if name in terms.struck else kept).update(need.name for need in analysis.needs)
    return tuple(
        need
        for need in held.description.needs
        if need.name in kept or (terms.follow_ups and need.name not in struck)
    )


def amended(worker: Worker, held: HeldStudy) -> HeldStudy | None:
    """Returns the plan that `held` revises, or None.

    Versions that were never approved are skipped.
    """
    earlier = worker.studies.get(held.study.amends)
    if earlier is None or earlier.master != held.master:
        return None
    return amended(worker, earlier) if earlier.state in ("pending", "rejected") else earlier


async def read(worker: Worker, held: HeldStudy, terms: Terms) -> Reading:
    """Reads a study's variables from the source that `terms` name.

    An amendment that needs nothing new gets the rows of the amended plan's snapshot instead. Raises
    DataError or SetupError if the source cannot be read as the mapping says.
    """
    needs, earlier = needs_of(held, terms), amended(worker, held)
    mapping, carried = _mapping_of(held, terms, needs), None
    if held.approval is None and earlier and _covers(earlier, needs, terms.source, mapping):
        assert earlier.approval is not None
        carried = earlier.approval
        whole = (await frozen(worker, earlier.approval)).table
        table = Table(whole.rows, {need.name: whole.columns[need.name] for need in needs})
        population = worker.releases.population(earlier.approval.population)
        extract = populations.as_extract(population, table, notes=(_CARRIED,))
    else:
        source = worker.sources.connection(terms.source)
        units = {
            name: unit_assumed(terms.mapping.get(name, ColumnRule()), declared.unit)
            for name, declared in held.study.variables.items()
        }
        extract = await worker.extractor.extract(source, needs, mapping, units)
        table = Table(extract.rows, extract.columns)

    def named() -> Reading:
        study, vault = held.study, worker.vault
        snapshot = worker.snapshots.name_for(study.id, table)
        rows = populations.population_of(
            vault, snapshot, terms.source, extract, needs, study.patient
        )
        return Reading(extract, table, snapshot, rows, carried)

    return await asyncio.to_thread(named)


async def frozen(worker: Worker, approval: Approval) -> Reading:
    """Returns an approval's snapshot, as it was when it was read."""
    population = worker.releases.population(approval.population)
    table = await asyncio.to_thread(worker.snapshots.read, approval.snapshot)
    return Reading(populations.as_extract(population, table), table, approval.snapshot, population)


def without_values(worker: Worker, approval: Approval) -> Reading:
    """Like `frozen`, with empty columns, for when a compute process holds the rows already."""
    population = worker.releases.population(approval.population)
    table = Table(population.rows, dict.fromkeys(population.origins, np.zeros(0)))
    return Reading(populations.as_extract(population, table), table, approval.snapshot, population)


def _mapping_of(held: HeldStudy, terms: Terms, needs: tuple[Need, ...]) -> Mapping:
    """With each unit as arithmetic."""
    declared, used = held.study.variables, {need.name for need in needs}
    return {
        name: in_study_unit(name, rule, declared.get(name, Variable()).unit)
        if name in used
        else rule
        for name, rule in terms.mapping.items()
    }


def _covers(earlier: HeldStudy, needs: tuple[Need, ...], source: str, mapping: Mapping) -> bool:
    if not (earlier.approval and earlier.study.is_plan and earlier.state != "expired"):
        return False
    old = earlier.approval.terms
    if earlier.approval.is_purged or old.source != source:
        return False
    if not set(needs) <= set(needs_of(earlier, old)):
        return False
    before, plain = _mapping_of(earlier, old, needs), ColumnRule()
    return all(before.get(need.name, plain) == mapping.get(need.name, plain) for need in needs)
