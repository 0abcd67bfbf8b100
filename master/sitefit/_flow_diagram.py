"""Draws a flow of patients as a CONSORT diagram: a column of boxes for each group."""

import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from sitefit_protocol.encoding import printable
from sitefit_protocol.outcome import Chart, Series

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_GROUPS = 3  # beside each other. With more, the diagram is of all patients together
WITHHELD = "‡"
_INCHES_PER_ROW = 0.95
_CHARACTERS_ACROSS = 96
_INK = "#1b2733"


class FlowDiagram(Chart, frozen=True, kw_only=True):
    """As a plain chart it has bars, which is how the R package draws it.

    The first series is of all patients, and each further one is of a group.
    """

    left_out: list[list[int | None]]  # for each series, by each step

    @classmethod
    def of(cls, values: Mapping[str, Any], names: Sequence[str] = ()) -> "FlowDiagram":
        """`names` are words for the groups, in place of the result's own labels."""
        steps, labels = values["steps"], [values["labels"][0], *(names or values["labels"][1:])]
        series = [
            Series(
                label=label,
                x=[each["label"] for each in steps],
                y=[each["n"][at] for each in steps],
            )
            for at, label in enumerate(labels)
        ]
        left_out = [[each["left_out"][at] for each in steps] for at in range(len(labels))]
        return cls(kind="bars", title="Flow of patients", series=series, left_out=left_out)

    @property
    def columns(self) -> list[int]:
        """The series that have a column of boxes."""
        groups = [at for at, each in enumerate(self.series) if at and each.y[0] != 0]
        return groups if 1 < len(groups) <= MOST_GROUPS else [0]

    @property
    def height(self) -> float:
        """In inches."""
        return _INCHES_PER_ROW * (len(self.series[0].x) + (self.columns != [0]))


def draw(ax: "Axes", diagram: FlowDiagram, as_text: Mapping[str, Any]) -> None:
    """`as_text` are matplotlib's settings that keep users' text from being read as markup."""
    columns, everyone = diagram.columns, diagram.series[0]
    is_split, width = columns != [0], 1 / len(columns)
    characters = min(_CHARACTERS_ACROSS // len(columns) - 14, 44)

    def box(x: float, y: float, label: object, count: float | None) -> Any:
        words = textwrap.fill(printable(str(label)), characters, max_lines=2, placeholder="…")
        outline = {"boxstyle": "square,pad=0.5", "facecolor": "white", "edgecolor": _INK}
        text = f"{words}\nn = {_count(count)}"
        return ax.text(x, y, text, ha="center", va="center", bbox=outline, **as_text)

    def arrow(start: tuple[float, float], end: Any, way: str = "arc3") -> None:
        style = {"arrowstyle": "-|>", "color": _INK, "connectionstyle": way, "shrinkB": 4}
        ax.annotate(
            "", (0.5, 1), start, xycoords=end, textcoords="data", arrowprops=style, zorder=1
        )

    if is_split:
        box(0.5, -1, everyone.x[0], everyone.y[0])
    for place, column in enumerate(columns):
        series, x = diagram.series[column], width * (place + 0.5)
        first = box(x, 0, series.label if is_split else everyone.x[0], series.y[0])
        if is_split:
            ax.plot([0.5, 0.5, x], [-1, -0.55, -0.55], color=_INK, linewidth=1, zorder=1)
            arrow((x, -0.56), first)
        for row in range(1, len(series.x)):
            arrow((x, row - 1), box(x, row, series.x[row], series.y[row]))
            left_out = f"Left out: {_count(diagram.left_out[column][row])}"
            ax.text(x + 0.015, row - 0.52, left_out, va="center", fontsize="small", **as_text)
    ax.set(xlim=(0, 1), ylim=(len(everyone.x) - 0.55, -0.45 - is_split))
    ax.set_axis_off()


def _count(count: float | None) -> str:
    return WITHHELD if count is None else f"{count:,.0f}"
