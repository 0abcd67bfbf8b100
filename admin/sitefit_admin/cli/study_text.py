"""A study, its standing and its assessment, as text for a steward's terminal."""

import json
from collections.abc import Iterable
from textwrap import indent

from sitefit_console import wording
from sitefit_policies.profile import Verdict
from sitefit_protocol.encoding import printable
from sitefit_protocol.sources import Mapping
from sitefit_protocol.text import aligned, outcome_text, time_text
from sitefit_runtime.calls import Assessment, StudyRecord


def request(record: StudyRecord) -> str:
    study, description = record.study, record.description
    facts = [
        ("Title", study.title),
        ("Question", study.description),
        ("Id", record.id),
        ("Asked by", f"{study.master.name}  ({study.master.fingerprint})" if study.master else ""),
        ("Method", f"{study.method}: {description.about}"),
        ("Formula", study.formula),
        ("Rows", study.where or "all"),
        ("Options", json.dumps(study.options, ensure_ascii=False) if study.options else ""),
    ]
    needs = ((need.name, wording.coding(study, need)) for need in description.needs)
    leaves = [*description.releases, *description.cautions, wording.who_learns_what(study)]
    return "\n\n".join(
        [
            aligned(fact for fact in facts if fact[1]),
            _section("Variables", aligned(needs) or "none"),
            _section(
                "Sites (confirm their fingerprints: a made-up site would undo the masks)",
                aligned((site.name, site.fingerprint) for site in study.sites),
            ),
            _section("What leaves this site", _lines(f"- {line}" for line in leaves)),
            standing(record),
        ]
    )


def standing(record: StudyRecord) -> str:
    lines = [f"Study {record.id[:12]} is {record.state}. {record.reason}".rstrip()]
    if approval := record.approval:
        lines += [
            f"Source {approval.terms.source}: {approval.rows:,} rows, "
            f"frozen {time_text(approval.frozen_at)}. Expires {time_text(approval.expires)}.",
            f"Budget: {approval.spent:,} of {approval.budget:,} numbers released. "
            f"Refusals since a steward last looked: {record.refusals}.",
            *_mapped(approval.terms.mapping),
            *(f"Waived `{rule}`: {why}" for rule, why in approval.terms.waivers.items()),
        ]
        lines += _warnings(approval.exposure, approval.shortfall)
        if approval.refresh_problem:
            lines.append(f"The last refresh was not taken. {approval.refresh_problem}")
    return _lines(lines)


def assessment(source: str, found: Assessment) -> str:
    data = [
        f"{found.facts.rows:,} rows used; {found.facts.dropped:,} dropped for missing values.",
        f"The budget would be {found.budget:,} numbers, of which {found.spent:,} are spent. "
        f"All studies together have released {found.source_released:,} from this source.",
        *_mapped(found.mapping),
        *map(str, found.notes),
        *_warnings(found.exposure, found.shortfall),
    ]
    verdicts = [row for verdict in found.verdicts for row in _verdict_rows(verdict, found)]
    trial = outcome_text(found.trial) if found.trial else printable(found.trial_problem)
    return "\n" + "\n\n".join(
        [
            _section(f"On source {source} (for your eyes only)", _lines(data)),
            _section("Disclosure rules", aligned(verdicts)),
            _section("Trial on this site's rows alone", trial),
        ]
    )


def _verdict_rows(verdict: Verdict, found: Assessment) -> list[tuple[str, str, str]]:
    passing = "later" if verdict.per_round else "ok"
    if verdict.rule == "exposure" and found.exposure:
        passing = "warns"
    word = "FAILS" if verdict.blocks else "waived" if verdict.waiver else passing
    findings = [("", "", f"-> {finding}") for finding in verdict.findings]
    return [(word, verdict.rule, verdict.requirement), *findings]


def _warnings(*warnings: str) -> list[str]:
    return [f"Warning: {each}" for each in warnings if each]


def _mapped(mapping: Mapping) -> list[str]:
    return [f"{name} is {wording.origin(name, rule)}." for name, rule in mapping.items()]


def _lines(lines: Iterable[str]) -> str:
    return "\n".join(map(printable, lines))


def _section(title: str, body: str) -> str:
    return f"{printable(title)}\n{indent(body, '  ')}"
