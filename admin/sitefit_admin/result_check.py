"""Compares a saved result with the conclusions in this site's audit log.

A receipt shows only that a reply is in the log. It does not show that a file's numbers are the
ones in that reply, so those are compared here.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec

from sitefit_admin.receipts import identities_of
from sitefit_gateway.audit.archives import read_rows_from
from sitefit_gateway.audit.log import AuditLog
from sitefit_gateway.audit.rows import Row
from sitefit_protocol.saved_results import Finished, Saved, SavedResults, finished_in, plan_behind
from sitefit_protocol.sealed.agreement import values_agree
from sitefit_protocol.sealed.evidence import as_audited
from sitefit_protocol.study import Analysis, StudySpec


@dataclass
class Findings:
    problems: list[str] = field(default_factory=list)  # the file is not what this site released
    matched: int = 0  # analyses
    unchecked: list[str] = field(default_factory=list)  # what could not be checked, and why
    needs_archive: bool = False


def check_result(
    saved: Saved | SavedResults,
    log: AuditLog,
    archive_files: Sequence[Path],
    has_unread_archives: bool,
) -> Findings:
    """The log and the archives must have passed `verify` already."""
    found = Findings()
    runs = {each.run for each in finished_in(saved).values()}
    archived = (row for path in archive_files for row in read_rows_from(path) if row.run in runs)
    rows = sorted([*archived, *log.rows_of_runs(runs)], key=lambda row: row.seq)
    # The master saves the first site's copy of a conclusion. Another site's copy may differ from
    # that by the rounding of its processor.
    ours = identities_of(log.database.home)
    for name, result in finished_in(saved).items():
        study = plan_behind(saved, name)
        exact_at = next((site.name for site in study.sites[:1] if site.id not in ours), "")
        what = f"The analysis {name}" if study.is_plan else "The result"
        own = [row for row in rows if (row.study, row.run) == (study.id, result.run)]
        opening, conclusion = _opening_and_conclusion(own, name)
        if opening and conclusion:
            if _is_what_was_asked(study, name, opening):
                _compare_values(found, what, result, conclusion, exact_at)
            else:
                found.problems.append(f"{what} is not the one that row {opening.seq} opened.")
        elif not study.is_plan and any(_is_open_round(row) for row in own):
            found.unchecked.append(
                "Its numbers. It was fitted in open rounds, where the sites sign no conclusion."
            )
        elif has_unread_archives:
            found.needs_archive = True
            found.unchecked.append(f"{what}, whose run may be in an archive that was not read.")
        else:
            found.problems.append(f"{what} is from no run that this site's log shows as concluded.")
    if saved.spec.is_plan or found.matched:
        found.unchecked += _beyond_the_evidence(saved)
    return found


def _opening_and_conclusion(rows: Sequence[Row], name: str) -> tuple[Row | None, Row | None]:
    """The row with the result of the analysis `name`, and the opening that it followed.

    A master can use a run's id twice, so this is the last opening before the conclusion. A plan's
    run has a conclusion for each analysis. Any other run has one, whatever it was opened for.
    """
    opening, is_of_a_plan = None, False
    for row in rows:
        if row.action == "open" and row.decision == "allowed":
            opening, is_of_a_plan = row, "analyses" in _read(row.detail)
        said = _read(row.detail) if row.action == "round" else {}
        if "result" in said and (said.get("analysis") == name or not is_of_a_plan):
            return opening, row
    return opening, None


def _is_open_round(row: Row) -> bool:
    return row.action == "round" and "arrays" in _read(row.query)


def _read(text: str) -> Mapping[str, Any]:
    return json.loads(text) if text.startswith("{") else {}


def _is_what_was_asked(study: StudySpec, name: str, opening: Row) -> bool:
    """The study's id covers its planned analyses. A follow-up's definition is in the opening."""
    asked = _read(opening.detail)
    follow_up = msgspec.convert(asked.get("follow_up"), Analysis | None)
    names = asked.get("analyses", [asked.get("analysis")])
    return name in names and follow_up == study.follow_ups.get(name)


def _compare_values(
    found: Findings, what: str, result: Saved | Finished, conclusion: Row, exact_at: str
) -> None:
    """`exact_at` names the site whose copy the file holds, unless that is this site."""
    logged = _read(conclusion.detail)["result"]
    stated = {key: as_audited(value) for key, value in result.outcome.values.items()}
    differing = [key for key in logged | stated if logged.get(key, ...) != stated.get(key, ...)]
    if not differing:
        found.matched += 1
        return
    # A long value is logged by its hash, which rounding changes as surely as an edit does. If
    # every other value is the same to the last digit, then rounding is an unlikely cause.
    hashed = [key for key in differing if _is_hash(logged.get(key)) and _is_hash(stated.get(key))]
    rest = [{key: each[key] for key in each if key not in hashed} for each in (logged, stated)]
    is_suspect = hashed == differing and not result.signed_conclusion
    if exact_at and values_agree(*rest) and not is_suspect:
        found.matched += 1
        unread = f" The log has only a hash of: {', '.join(hashed)}." if hashed else ""
        found.unchecked.append(
            f"{what}, beyond about six digits, where processors round differently.{unread} "
            f"The log of {exact_at} can check every digit."
        )
        return
    problem = f"{what} differs from the conclusion in row {conclusion.seq}: {', '.join(differing)}."
    if exact_at and is_suspect:
        problem += f" To rule out rounding, check the file at {exact_at} too."
    found.problems.append(problem)


def _is_hash(value: object) -> bool:
    return isinstance(value, dict) and value.keys() == {"entries", "sha256"}


def _beyond_the_evidence(saved: Saved | SavedResults) -> list[str]:
    unchecked = []
    if not saved.is_signed:
        unchecked.append(
            "Its tables, plots, warnings and text, and its counts of rounds. The file holds no "
            "signed conclusion, and the log holds only the values that `--json` prints."
        )
        if len(finished_in(saved)) > 1:
            unchecked.append("Whether all its analyses ran on the same snapshots.")
    if isinstance(saved, SavedResults):
        finished = finished_in(saved)
        if stopped := [name for name in saved.analyses if name not in finished]:
            unchecked.append(f"What it says of the analyses with no result: {', '.join(stopped)}.")
        if earlier := [name for name in finished if saved.spec_of(name).id != saved.study_id]:
            unchecked.append(
                "Whether these analyses, which ran under an earlier version of the plan, are the "
                f"same in the latest: {', '.join(earlier)}."
            )
    return unchecked
