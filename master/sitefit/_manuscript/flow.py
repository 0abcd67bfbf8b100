"""How many patients were in the cohort, and in each analysis."""

from collections.abc import Mapping

from sitefit._manuscript import numbers
from sitefit._manuscript.analyses import Analysis
from sitefit._manuscript.curves import span_of_events
from sitefit._manuscript.data_cuts import DataCuts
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
    cuts: DataCuts,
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

    def row_of(name: str, each: Analysis | None) -> Row:
        if each is None:
            return row(
                labels.analysis(name), "No result", "No result" * (not has_patients), "", "", ""
            )
        values, subgroup = each.values, f" ({each.subgroup})" * bool(each.subgroup)
        dropped = "" if values["n_dropped_is_exact"] else "More than "
        return row(
            (each.title or "Analysed") + subgroup,
            numbers.count(values.get("n_patients", values["n"])),
            numbers.count(values["n"]),
            dropped + numbers.count(values["n_dropped"]),
            "" if each.events is None else each.events_text + span_of_events(each),
            places.get(name, ""),
        )

    # Each data cut has a cohort of its own. Analyses with no result are listed with the last.
    last = max(map(cuts.number_of, finished), default=1)
    cohort = f"Cohort: {labels.condition(study.where)}" if study.where.strip() else "Cohort"
    lines, is_counted = [], True
    for number in range(1, last + 1):
        own = {n: e for n, e in analyses.items() if (cuts.number_of(e) if e else last) == number}
        patients, rows = _cohort([each for each in own.values() if each])
        is_counted &= bool(rows)
        heading = cohort + f" (data cut {number})" * cuts.are_mixed
        lines.append(row(heading, patients, rows, "", "", "", is_cohort=True))
        lines += (row_of(name, each) for name, each in own.items())
    sites = len(study.sites)
    notes = [f"At {sites} site{'s' * (sites > 1)}."]
    if any(each.wording.report == "baseline table" for each in finished):
        notes[0] += " A descriptive table gives each variable's own missing values."
    notes += [_NOT_COUNTED] * (not is_counted and study.is_plan and not cuts.are_mixed)
    notes[:0] = filter(None, [cuts.note([each.name for each in finished])])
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
