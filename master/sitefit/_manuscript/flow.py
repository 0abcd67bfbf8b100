"""How many patients were in the cohort, and in each analysis."""

from collections.abc import Mapping

from sitefit._manuscript import numbers
from sitefit._manuscript.analyses import Analysis
from sitefit._manuscript.curves import span_of_events
from sitefit._manuscript.document import Row, Table
from sitefit._manuscript.labels import Labels
from sitefit_protocol.study import StudySpec

_NOT_COUNTED = (
    "The cohort was not counted, since no result covers all of it. To count it, add an analysis "
    "with the method count and no subgroup."
)


def flow(
    study: StudySpec,
    analyses: Mapping[str, Analysis | None],
    places: Mapping[str, str],
    labels: Labels,
) -> Table:
    """`places` are the tables and figures that show each analysis. One with no result is None."""
    finished = [each for each in analyses.values() if each]
    has_events = any(each.events is not None for each in finished)
    has_patients = all(each.knows_its_patients for each in finished)
    columns = {
        "Patients": has_patients,
        "Rows": bool(study.patient) or not has_patients,
        "Left out for\nmissing values": True,
    }
    columns |= {"Events": has_events, "Shown in": True}

    def row(label: str, *cells: str, is_cohort: bool = False) -> Row:
        shown = [cell for cell, has in zip(cells, columns.values(), strict=True) if has]
        return Row(label, shown, "heading" if is_cohort else "indented")

    patients, rows = _cohort(finished)
    cohort = f"Cohort: {labels.condition(study.where)}" if study.where.strip() else "Cohort"
    lines = [row(cohort, patients, rows, "", "", "", is_cohort=True)]
    for name, each in analyses.items():
        if each is None:
            lines.append(
                row(
                    labels.analysis(name), "No result", "No result" * (not has_patients), "", "", ""
                )
            )
            continue
        values, subgroup = each.values, f" ({each.subgroup})" * bool(each.subgroup)
        dropped = "" if values["n_dropped_is_exact"] else "More than "
        lines.append(
            row(
                (each.title or "Analysed") + subgroup,
                numbers.count(values.get("n_patients", values["n"])),
                numbers.count(values["n"]),
                dropped + numbers.count(values["n_dropped"]),
                "" if each.events is None else each.events_text + span_of_events(each),
                places.get(name, ""),
            )
        )
    sites = len(study.sites)
    notes = [f"At {sites} site{'s' * (sites > 1)}."]
    if any(each.wording.report == "baseline table" for each in finished):
        notes[0] += " A descriptive table gives each variable's own missing values."
    notes += [_NOT_COUNTED] * (not rows and study.is_plan)
    header = ["Analysis", *(name for name, has in columns.items() if has)]
    return Table("Patients in the cohort and in each analysis", header, lines, notes=notes)


def _cohort(analyses: list[Analysis]) -> tuple[str, str]:
    """Its patients and rows, from the analyses that have no subgroup."""
    patients = rows = ""
    for each in analyses:
        values = each.values
        # A row with a weight of zero is neither used nor dropped.
        if each.subgroup or each.task.options.get("weights"):
            continue
        if values["n_dropped_is_exact"]:
            rows = numbers.count(values["n"] + values["n_dropped"])
        if "n_patients" not in values:
            patients = rows
        elif not values["n_dropped"] and values["n_dropped_is_exact"]:
            patients = numbers.count(values["n_patients"])
    return patients or "Not counted", rows
