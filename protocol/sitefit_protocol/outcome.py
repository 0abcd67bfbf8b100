"""A finished fit in a form that any method can fill and any display can show."""

from typing import Any, Literal

import msgspec

from sitefit_protocol.encoding import Record

Cell = float | int | str | None  # None where there is no value; never NaN or infinity


class Grid(Record, frozen=True, kw_only=True):
    """A labelled table."""

    title: str
    index_name: str = ""
    index: list[str]
    columns: list[str]
    rows: list[list[Cell]]


class Series(Record, frozen=True, kw_only=True):
    label: str = ""
    x: list[Cell]  # numbers, or labels for a forest or bar chart
    y: list[float | None]
    low: list[float | None] | None = None
    high: list[float | None] | None = None


class Chart(Record, frozen=True, kw_only=True):
    kind: Literal["forest", "bars", "lines", "steps"]
    title: str
    x_label: str = ""
    y_label: str = ""
    log_axis: bool = False  # the estimates' axis of a forest, else the x axis
    reference: float | None = None  # a line across that same axis
    series: list[Series]


class Outcome(Record, frozen=True, kw_only=True):
    values: dict[str, Any]  # exact and JSON-ready: what `--json` prints
    tables: dict[str, Grid]  # the first is the main one
    headline: list[str] = msgspec.field(default_factory=list)  # lines shown with the main table
    warnings: list[str] = msgspec.field(default_factory=list)
    charts: dict[str, Chart] = msgspec.field(default_factory=dict)  # the first is the main one
    history: list[dict[str, Cell]] = msgspec.field(default_factory=list)  # one per iteration
    methods_text: str = ""  # a paragraph for a paper
