"""A `flow` analysis: its CONSORT diagram, and a table if the diagram cannot show every group."""

from msgspec.structs import replace

from sitefit._flow_diagram import FlowDiagram
from sitefit._manuscript.analyses import Analysis
from sitefit._manuscript.document import (
    WITHHELD_NOTE,
    Figure,
    Paragraph,
    ReportPart,
    Row,
    Span,
    Table,
)


def part(analysis: Analysis) -> ReportPart:
    values, (by, names) = analysis.values, analysis.groups
    diagram = FlowDiagram.of(values, [f"{by}: {name}" for name in names] if by else ())
    is_withheld = any(None in each["n"] + each["left_out"] for each in values["steps"])
    notes = ["Each step keeps some of the patients whom the step before it kept."]
    notes += [
        "The counts are of rows, and a patient may have several."
    ] * analysis.has_repeated_rows
    notes += ["These interim counts are rounded to fives."] * analysis.is_interim
    title = analysis.heading("Flow of patients")
    exhibits: list[Table | Figure] = [
        Figure(title, replace(diagram, title=""), [" ".join(notes), *[WITHHELD_NOTE] * is_withheld])
    ]
    if by and diagram.columns == [0]:
        rows = [
            Row(each["label"], [*map(analysis.group_count, each["n"])]) for each in values["steps"]
        ]
        spans = [Span("", 1), Span(by, len(names))]
        exhibits.append(Table(f"{title}, by group", ["Step", "All", *names], rows, spans))
    conditions = (
        analysis.labels.condition(each["keep"]) for each in analysis.task.options["steps"]
    )
    text = f"We counted the patients who met each condition in turn: {'; then '.join(conditions)}."
    return ReportPart([analysis.name], exhibits, [Paragraph("", text + analysis.about_rows())])
