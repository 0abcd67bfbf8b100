"""Compares a new extract with every one that has released anything, or still can."""

import asyncio
from collections.abc import Collection
from dataclasses import dataclass, field

from sitefit_policies.history.sketches.sketches import Sketch
from sitefit_policies.rules.budget import NO_LIMIT
from sitefit_policies.rules.difference import extracts
from sitefit_policies.scope import Scope
from sitefit_worker.state.ledger import KnownExtract
from sitefit_worker.state.studies import HeldStudy
from sitefit_worker.worker import Worker


@dataclass
class History:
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
    """`study` is as in the ledger.

    One earlier sketch is in memory at a time, and runs are answered meanwhile.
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
