"""Puts a study's results in the order of a paper, and numbers its tables and figures."""

from collections import Counter
from urllib.parse import urlsplit

from sitefit._manuscript import (
    across_sites,
    baseline,
    combinations,
    curves,
    effects,
    flow_diagram,
    models,
    numbers,
    others,
    risks,
    rounding,
    subgroups,
    validation,
    variables,
)
from sitefit._manuscript.analyses import Analysis
from sitefit._manuscript.data_cuts import DataCuts
from sitefit._manuscript.document import Document, Paragraph, ReportPart, Row, Table
from sitefit._manuscript.estimates import Model
from sitefit._manuscript.flow import flow
from sitefit._manuscript.labels import Given, Labels
from sitefit._manuscript.restrictions import follow_up_times
from sitefit._saved import Finished, Saved, SavedResults, Stopped
from sitefit._shown import shown_outcome
from sitefit._shown.snapshots import Snapshots
from sitefit_methods.registry import wording_of
from sitefit_protocol.errors import SitefitError
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.saved_results import plan_behind
from sitefit_protocol.study import StudySpec, Task
from sitefit_protocol.text import time_text
from sitefit_web.rendering import json_text

_LOOPBACK = ("127.0.0.1", "::1", "localhost")
_LOCAL = "Every site in this run had an address on the investigator's own machine, as in a dry run."

_Each = dict[str, Saved | Finished | Stopped]


def assemble(
    saved: Saved | SavedResults, given: Given = None, *, with_refused: bool = False
) -> Document:
    study = saved.spec
    each: _Each = {saved.task.name: saved} if isinstance(saved, Saved) else {**saved.analyses}
    finished = {name: found for name, found in each.items() if not isinstance(found, Stopped)}
    left_out = [] if with_refused else [name for name in each if name not in finished]
    each = {name: found for name, found in each.items() if name not in left_out}
    plans = {name: plan_behind(saved, name) for name in each}
    tasks = {name: plan.task(name) for name, plan in plans.items()}
    outcomes = {name: shown_outcome(found.outcome, tasks[name]) for name, found in finished.items()}
    labels = Labels(study, given, _yes_no(tasks, outcomes))
    times = follow_up_times(study)
    analyses = {
        name: Analysis(tasks[name], outcomes[name], labels, times, Snapshots.of(plans[name], found))
        for name, found in finished.items()
    }
    cuts = DataCuts(analyses, {name: found.finished_at for name, found in finished.items()})

    parts = _parts(list(analyses.values()), is_lone=isinstance(saved, Saved))
    places = _number(parts)
    for part in parts:
        cuts.mark(part)
    is_local = all(urlsplit(site.url).hostname in _LOOPBACK for site in study.sites)
    return Document(
        title=labels.report_title,
        description=study.description,
        notices=[*cuts.notices(), *[_LOCAL] * is_local],
        flow=flow(study, {name: analyses.get(name) for name in each}, places, labels, cuts),
        variables=variables.table(study, analyses.values(), labels),
        methods=[
            _general(study, saved.sitefit_version, parts),
            *cuts.methods(),
            *rounding.paragraphs(analyses.values()),
            *_methods(parts),
        ],
        findings=[
            Paragraph(f"{lead} ({part.exhibits[0].name}{cuts.tag(name, '; {}')})", text)
            for part in parts
            for name, (lead, text) in part.findings
        ],
        exhibits=[each for part in parts for each in part.exhibits],
        warnings=[
            Paragraph(a.title, text) for a in analyses.values() for text in a.outcome.warnings
        ],
        stopped=[
            Paragraph(
                labels.analysis(name),
                str(SitefitError(e.cause, e.next_step, site=e.site)).replace("`", ""),
            )
            for name, e in each.items()
            if isinstance(e, Stopped)
        ],
        left_out=left_out,
        definitions=_definitions(tasks),
        record=_record(saved, each, labels, len(left_out)),
        is_rounded=study.is_rounded,
        released=[
            (name + cuts.tag(name, " ({})"), grid)
            for name, o in outcomes.items()
            for grid in o.tables.values()
        ],
        why_missing=[
            Paragraph(name, reason.replace("`", ""))
            for name, outcome in outcomes.items()
            for reason in dict.fromkeys(outcome.values.get("why_missing", {}).values())
        ],
    )


def _yes_no(tasks: dict[str, Task], outcomes: dict[str, Outcome]) -> dict[str, bool]:
    """A table of the whole cohort tells which numbers are only 0 and 1, and any which are not."""
    found: dict[str, bool] = {}
    for name, outcome in outcomes.items():
        task = tasks[name]
        if wording_of(task.method).report != "baseline table":
            continue
        for label in outcome.values["groups"][0]["variables"]:
            if label not in outcome.values["levels"]:
                found[label.strip("`")] = False
            elif not task.subgroup.strip():
                found.setdefault(label.strip("`"), True)
    return found


def _parts(analyses: list[Analysis], *, is_lone: bool) -> list[ReportPart]:
    fitted = [model for each in analyses for model in Model.each_of(each)]
    parts = list(models.parts(fitted))
    if is_lone and len(fitted) == 1 and fitted[0].design.terms:
        parts[0].exhibits.append(models.forest(fitted[0]))
    for each in analyses:
        section = each.wording.report
        if section == "own tables":
            parts.append(others.part(each))
        elif section == "baseline table":
            parts.append(baseline.part(each))
        elif section == "curves":
            parts.append(curves.part(each))
        elif section == "flow diagram":
            parts.append(flow_diagram.part(each))
        elif section == "spread of sites":
            parts.append(across_sites.benchmark_part(each))
        elif section == "risk score":
            parts.append(validation.part(each))
        elif further := risks.part(each):
            parts.append(further)
        elif not Model.each_of(each) and section != "patient flow":
            parts.append(others.part(each))
    for model in fitted:
        for make in (effects.parts, combinations.parts, across_sites.effect_parts):
            parts += (part for part in make(model) if part.exhibits)
    ordered = sorted(
        analyses,
        key=lambda each: (each.wording.report != "flow diagram", not baseline.is_first_table(each)),
    )
    order = [each.name for each in ordered]
    parts.sort(key=lambda part: min(map(order.index, part.analyses)))
    return parts + list(subgroups.parts(fitted))


def _number(parts: list[ReportPart]) -> dict[str, str]:
    """Names each exhibit, and returns where each analysis is shown."""
    counts, places = Counter[str](), dict[str, list[str]]()
    for part in parts:
        for exhibit in part.exhibits:
            kind = type(exhibit).__name__
            counts[kind] += 1
            exhibit.name = f"{kind} {counts[kind]}"
            for name in part.analyses:
                places.setdefault(name, []).append(exhibit.name)
    return {name: ", ".join(_shortened(each)) for name, each in places.items()}


def _shortened(names: list[str]) -> list[str]:
    """More than two exhibits are listed by their kind, as in "Tables 9, 10" and "Figures 3, 4"."""
    by_kind: dict[str, list[str]] = {}
    for kind, number in map(str.split, names):
        by_kind.setdefault(kind, []).append(number)
    listed = [f"{kind}{'s' * bool(own[1:])} {', '.join(own)}" for kind, own in by_kind.items()]
    return listed if len(names) > 2 else names


def _methods(parts: list[ReportPart]) -> list[Paragraph]:
    """A text that is true of several tables or figures stands once."""
    places: dict[str, list[str]] = {}
    for part in parts:
        for lead, text in part.methods:
            which = f" ({lead})" * bool(lead)
            places.setdefault(text, []).extend(each.name + which for each in part.exhibits)
    return [Paragraph(numbers.listed(names), text) for text, names in places.items()]


def _general(study: StudySpec, version: str, parts: list[ReportPart]) -> Paragraph:
    sites = len(study.sites)
    text = (
        f"The data were analysed with sitefit {version}, and stayed at the one site that "
        "holds them."
    )
    if sites > 1:
        text = (
            f"The data of {sites} sites were analysed with sitefit {version}. Patient records "
            "stayed at their sites, which exchanged masked totals, and the estimates are those of "
            "an analysis of the pooled records."
        )
    if study.amends:  # or an analysis that was added later would read as if it were prespecified
        text += (
            " The analysis plan is an amendment of an earlier version, so some analyses may have "
            "been added or changed after results were seen."
        )
    tables = [each for part in parts for each in part.exhibits if isinstance(each, Table)]
    if any("p" in table.header or " p " in " ".join(table.notes) for table in tables):
        text += (
            " No p-value is adjusted for multiple testing, and those of single estimates are "
            "two-sided."
        )
    if any(table.all_notes != table.notes for table in tables):
        text += (
            " To protect patients, a figure that rests on very few of them is withheld, with "
            "any that would reveal it."
        )
    return Paragraph("", text)


def _definitions(tasks: dict[str, Task]) -> Table:
    rows = []
    for name, task in tasks.items():
        options = [f"{key} = {json_text(value)}" for key, value in task.options.items()]
        lines = [task.formula, *(f"where {text}" for text in task.filters), ", ".join(options)]
        follow_up = " (follow-up, not in the approved plan)" * task.is_follow_up
        follow_up += " (promoted follow-up, not in the original plan)" * task.was_follow_up
        rows.append(Row(name + follow_up, [task.method, "\n".join(filter(None, lines))]))
    return Table("What was run", ["Analysis", "Method", "Definition"], rows)


def _record(
    saved: Saved | SavedResults, each: _Each, labels: Labels, left_out: int
) -> list[Paragraph]:
    study = saved.spec
    master = study.master
    finished = {name: e for name, e in each.items() if not isinstance(e, Stopped)}
    revisions = dict.fromkeys(
        (study.task(n).method, e.method_revision) for n, e in finished.items()
    )
    methods = "".join(f"; {name}, revision {revision}" for name, revision in revisions)
    plan_ids = {name: plan_behind(saved, name).id for name in finished}
    found = {
        "Plan id" if study.is_plan else "Study id": saved.study_id,
        "Amends": study.amends,
        "Run before an amendment": "; ".join(
            f"{name}, under {plan_id[:12]}"
            for name, plan_id in plan_ids.items()
            if plan_id != study.id
        ),
        "Analyses with no result": f"{left_out}, left out of this report" * bool(left_out),
        "Run": saved.run if isinstance(saved, Saved) else "",
        "Sites": ", ".join(site.name for site in study.sites),
        "Words for levels": "; ".join(labels.codings()),
        "Investigator": f"{master.name} ({master.fingerprint})" if master else "",
        "Contact": study.contact,
        "Finished": time_text(max(e.finished_at for e in finished.values())) if finished else "",
        "Versions": f"sitefit {saved.sitefit_version}{methods}",
    }
    return [Paragraph(lead, text) for lead, text in found.items() if text]
