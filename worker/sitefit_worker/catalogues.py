"""A catalogue at a site: its terms, its assessment, its quota, and the mapping that it hands on."""

import time

from sitefit_policies.facts.records import Evidence
from sitefit_policies.rules import noisy_counts
from sitefit_policies.rules.exposure import Warnings
from sitefit_policies.verdicts import Verdict
from sitefit_protocol.counts import CountRequest
from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.facts import DataFacts
from sitefit_runtime.calls import Assessment, Consent, InheritedMapping, Terms
from sitefit_worker.compute import calls
from sitefit_worker.compute.process import ComputeProcess
from sitefit_worker.readings import Reading
from sitefit_worker.state.studies import HeldStudy
from sitefit_worker.worker import Worker

_ONLY_SITE = (
    "No other site is in this catalogue, so its total is this site's own count. Allow this site's "
    "own count to be shown, by the tick in the review or by --own-count. Or ask the investigator "
    "to add more sites."
)


def check_terms(held: HeldStudy, terms: Terms) -> None:
    """Raises SetupError if the terms have choices that do not suit this kind of study.

    Only a catalogue has a quota of counts, and it has no budget or follow-ups.
    """
    if not held.study.is_catalogue:
        if terms.counts_per_month is not None or terms.shows_own_count:
            raise SetupError("Only a catalogue has counts to allow.", "Leave that out.")
        return
    if terms.follow_ups or terms.budget is not None:
        raise SetupError(
            "A catalogue gives only rough counts, so it has no follow-ups and no budget.",
            "Leave that out. Its limit is the number of counts a month.",
        )
    if not 0 < terms.quota <= noisy_counts.LARGEST_QUOTA:
        raise SetupError(
            "The number of counts a month is out of range.",
            f"Give 1 to {noisy_counts.LARGEST_QUOTA:,}.",
        )


async def assess(
    worker: Worker,
    held: HeldStudy,
    terms: Terms,
    reading: Reading,
    process: ComputeProcess,
    obstacle: str,
) -> Assessment:
    """Returns how a catalogue would fare on the rows that `process` holds.

    Only the rules on the study as a whole apply to it. Raises DataError if the rows cannot be used.
    """
    profile, sites = worker.profile, len(held.study.sites)
    try:
        everyone = calls.CountPatients(request=CountRequest(where="", missing=()))
        size = DataFacts(rows=(await process.call(everyone))[0].patients)
    except DataError as error:
        reading.extract.places.locate(error)
        raise
    evidence = Evidence(
        size=size,
        facts=(),
        sites=sites,
        identifiers=reading.extract.identifiers,
        differences={},
        budget_asked=None,
    )
    verdicts = tuple(
        Verdict(
            rule=rule.name,
            requirement=rule.requirement(),
            findings=tuple(rule.findings(evidence)),
            waiver=terms.waivers.get(rule.name, ""),
        )
        for rule in (profile.sites, profile.identifiers)
    )
    return Assessment(
        mapping=terms.mapping,
        facts=size,
        verdicts=verdicts,
        budget=0,
        spent=0,
        source_released=worker.ledger.released_from(terms.source),
        notes=reading.extract.notes,
        exposure=warning(worker, terms),
        obstacle=obstacle or _ONLY_SITE * (sites == 1 and not terms.shows_own_count),
        analyses={},
    )


def warning(worker: Worker, terms: Terms) -> str:
    """Returns the warning that the steward must accept for a catalogue, or ""."""
    if worker.profile.limits().allows_lighter_rules:
        return ""
    return noisy_counts.warning_under_all_the_rules(terms.quota)


def require_consent(warning: str, consent: Consent) -> None:
    """Raises DataError unless the steward has accepted `warning`.

    A script needs its flag for this under any profile. Otherwise an upgrade would widen what the
    script can approve.
    """
    Warnings(require_acceptance=True).require_consent(warning, consent.how, consent.warning)


def counts_used(worker: Worker, held: HeldStudy) -> int:
    """Returns how many counts a catalogue has answered this month."""
    return worker.notes.get(held.study.id).counts.used_in_month_of(time.time())


def counts_left(worker: Worker, held: HeldStudy) -> int:
    """Returns how many more counts a catalogue may answer this month."""
    return max(held.approval.terms.quota - counts_used(worker, held), 0) if held.approval else 0


def inherited_mapping(worker: Worker, held: HeldStudy) -> InheritedMapping | None:
    """Returns the mapping that a plan takes from the catalogue that it was started from.

    It is None unless that catalogue is approved here. A variable that the plan declares in another
    way, such as with another meaning, is left out.
    """
    catalogue = worker.studies.get(held.study.catalogue)
    if not (catalogue and catalogue.approval and catalogue.study.is_catalogue):
        return None
    if catalogue.master != held.master:
        return None
    terms, before, now = catalogue.approval.terms, catalogue.study.variables, held.study.variables
    variables = tuple(
        need.name
        for need in held.description.needs
        if need in catalogue.description.needs and before.get(need.name) == now.get(need.name)
    )
    return InheritedMapping(
        title=catalogue.study.title,
        source=terms.source,
        variables=variables,
        mapping={name: terms.mapping[name] for name in variables if name in terms.mapping},
    )
