"""A report's content, in no format yet. All text in it is plain."""

import re
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from sitefit._curves.plot import CurvePlot
from sitefit_protocol.encoding import printable
from sitefit_protocol.outcome import Chart, Grid

WITHHELD = "‡"
WITHHELD_NOTE = (
    f"{WITHHELD} Withheld, because it rests on very few patients or would reveal a figure "
    "that does."
)


def safe(text: str) -> str:
    """With control characters spelled out, since no Word or Excel file may hold them."""
    return "\n".join(printable(re.sub(r"[^\S\n]", " ", line)) for line in text.split("\n"))


class Row(NamedTuple):
    label: str
    cells: list[str]
    kind: Literal["plain", "heading", "indented"] = "plain"


class Span(NamedTuple):
    """A heading over some columns, after the first."""

    text: str
    columns: int


@dataclass
class Table:
    title: str
    header: list[str]  # with the first column's. A heading may have two lines
    rows: list[Row]
    spans: list[Span] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    name: str = ""  # such as "Table 1"

    @property
    def headers(self) -> list[list[str]]:
        """Its rows of headings, with each span's text in the first of its columns."""
        spread = ((span.text, *[""] * span.columns)[: span.columns] for span in self.spans)
        return [["", *(text for each in spread for text in each)]] * bool(self.spans) + [
            self.header
        ]

    @property
    def all_notes(self) -> list[str]:
        texts = [*self.header, *(cell for row in self.rows for cell in row.cells)]
        return self.notes + [WITHHELD_NOTE] * any(WITHHELD in text for text in texts)


@dataclass
class Curves:
    plot: CurvePlot
    ticks: list[float]
    at_risk: list[list[str]]  # for each series of the plot, at the ticks
    legend: str
    test: str
    falls: bool


class Effect(NamedTuple):
    label: str
    kind: Literal["plain", "heading", "indented"]
    size: str = ""
    interval: tuple[float, float, float] | None = None  # the estimate and its limits
    text: str = ""
    p: str = ""
    by_arm: tuple[str, ...] = ()  # its size in each of the two arms, in place of `size`


@dataclass
class Forest:
    effects: list[Effect]
    header: tuple[str, str, str, str]  # of the label, the size, the estimate and p
    x_label: str
    is_ratio: bool
    arms: tuple[str, ...] = ()  # their names, if any effect has its size by arm


class ShapeCurve(NamedTuple):
    chart: Chart
    is_ratio: bool


@dataclass
class Figure:
    title: str
    content: Curves | Forest | ShapeCurve | Chart
    notes: list[str] = field(default_factory=list)
    name: str = ""


class Paragraph(NamedTuple):
    lead: str  # in bold
    text: str


@dataclass
class ReportPart:
    """What some analyses add to a report."""

    analyses: list[str]
    exhibits: list[Table | Figure]
    methods: list[Paragraph]  # a lead names those of the analyses that the text is about
    findings: list[tuple[str, Paragraph]] = field(default_factory=list)  # with the analysis's name


@dataclass
class Document:
    title: str
    description: str
    notices: list[str]
    flow: Table
    variables: Table | None
    methods: list[Paragraph]
    findings: list[Paragraph]
    exhibits: list[Table | Figure]
    warnings: list[Paragraph]
    stopped: list[Paragraph]  # the analyses that have no result, if they were asked for
    left_out: list[str]  # or else their names, which the report does not print
    definitions: Table
    record: list[Paragraph]
    is_rounded: bool  # by the sites, before they released it
    released: list[tuple[str, Grid]]  # each table as it was released, with the analysis's name
    why_missing: list[Paragraph]  # for each statistic with no value, led by the analysis's name

    @property
    def tables(self) -> list[Table]:
        return [each for each in self.exhibits if isinstance(each, Table)]

    @property
    def figures(self) -> list[Figure]:
        return [each for each in self.exhibits if isinstance(each, Figure)]
