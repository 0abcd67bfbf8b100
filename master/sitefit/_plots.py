"""Draws any method's charts. Users' text is drawn as it is, never as mathtext or TeX."""

import io
import math
import textwrap
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import matplotlib as mpl
import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox, ScaledTranslation

from sitefit import _flow_diagram
from sitefit._curves.plot import CurvePlot
from sitefit._flow_diagram import FlowDiagram
from sitefit_methods.interface import Floats
from sitefit_protocol.encoding import printable
from sitefit_protocol.outcome import Cell, Chart, Series
from sitefit_protocol.text import cell_text

AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_COLOURS = ("#0d6674", "#d08c10", "#c8453b", "#6c5fb0", "#3f8f4a", "#c75fa3", "#2b7de0", "#7d8b97")
_DASHES = ("solid", "dashed", "dotted")
_MARKERS = "osD^v"
_LINE, _GRID = "#84929e", "#e6ebef"
_LABEL_CHARACTERS = 44
_MOST_LABELS = 80  # on an axis
_MOST_LARGE_POINTS = 40  # of one group; more are drawn small
_MOST_TABLE_ROWS = 12
_NOTE_CHARACTERS = 95  # in a line
_MOST_IN_LEGEND = len(_COLOURS) * 2
_FONTS = ["Arial", "Helvetica", "Liberation Sans", "DejaVu Sans"]  # the first that is there
_DOTS_PER_INCH = 300
_SVG_METADATA = ("Creator", "Date", "Format", "Type")
_one_at_a_time = threading.Lock()  # matplotlib's settings and font cache are global


def draw(chart: Chart | CurvePlot, ax: Axes | None = None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=_size(chart), layout="constrained").add_subplot()
    ax.set_title(
        shortened(chart.title, 90), loc="left", fontsize="medium", weight="bold", **AS_TEXT
    )
    ax.set_xlabel(shortened(chart.x_label, 90), **AS_TEXT)
    ax.set_ylabel(shortened(chart.y_label, 60), **AS_TEXT)
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(_LINE)
    ax.set_axisbelow(True)
    if isinstance(chart, FlowDiagram):
        _flow_diagram.draw(ax, chart, AS_TEXT)
    elif isinstance(chart, Chart):
        _chart(ax, chart)
    elif chart.layout == "table":
        _points_as_table(ax, chart)
    else:
        _curves_with_note(ax, chart)
    return ax


def svg(chart: Chart | CurvePlot) -> bytes:
    return image(lambda figure: fill(figure, chart), "svg")


def fill(figure: Figure, chart: Chart | CurvePlot) -> None:
    figure.set_size_inches(_size(chart))
    figure.set_layout_engine("constrained")
    draw(chart, figure.add_subplot())


def image(paint: Callable[[Figure], None], kind: Literal["svg", "png"], points: int = 10) -> bytes:
    """In an SVG the words stay text, so that the viewer's fonts draw any script."""
    with _one_at_a_time, mpl.rc_context(), warnings.catch_warnings():
        mpl.rcdefaults()
        mpl.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "sitefit"})
        mpl.rcParams.update({"font.sans-serif": _FONTS, "font.size": points})
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure, content = Figure(), io.BytesIO()
        paint(figure)
        metadata = dict.fromkeys(_SVG_METADATA if kind == "svg" else ["Software"])
        figure.savefig(content, format=kind, dpi=_DOTS_PER_INCH, metadata=metadata)
    return content.getvalue()


def released_curves(
    ax: Axes, plot: CurvePlot, colours: Sequence[str]
) -> tuple[list[Artist], list[Axes]]:
    """Returns each group's mark for a legend, and the panels that were drawn on.

    The caller sets the limits of those panels' axes.
    """
    if plot.is_step_curve:
        return _steps(ax, plot, colours), [ax]
    return _separate_points(ax, plot, colours)


def _steps(ax: Axes, plot: CurvePlot, colours: Sequence[str]) -> list[Artist]:
    marks: list[Artist] = []
    for number, (series, rough_after) in enumerate(
        zip(plot.series, plot.rough_after, strict=False)
    ):
        x, y = _numbers(series.x), _numbers(series.y)
        colour, dashes = colours[number % len(colours)], _DASHES[number % len(_DASHES)]
        # Each interval between two times has both its corners, so that a band reaches the time at
        # which the curve falls to 0 and has no limits any more.
        low, high = (np.repeat(_numbers(e or []), 2)[:-1] for e in (series.low, series.high))
        ax.fill_between(np.repeat(x, 2)[1:], low, high, color=colour, alpha=0.13, linewidth=0)
        style: dict[str, Any] = {"color": colour, "linestyle": dashes, "drawstyle": "steps-post"}
        if len(x) <= _MOST_LARGE_POINTS // 2:  # so that a coarse grid is seen to be one
            style |= {"marker": _MARKERS[number % len(_MARKERS)], "markersize": 3.5}
        is_firm = x <= (np.inf if rough_after is None else rough_after)
        marks += ax.plot(x[is_firm], y[is_firm], linewidth=1.5, **style)
        is_tail = x >= x[is_firm][-1]
        ax.plot(x[is_tail], y[is_tail], linewidth=1, alpha=0.45, **style)
    return marks


def _separate_points(
    ax: Axes, plot: CurvePlot, colours: Sequence[str]
) -> tuple[list[Artist], list[Axes]]:
    """Draws each estimate with its interval, and nothing between two of them."""
    is_apart, groups = plot.layout == "apart", len(plot.series)
    panels = _stacked_panels(ax, plot.series) if is_apart else [ax]
    is_dense = max(len(series.x) for series in plot.series) > _MOST_LARGE_POINTS
    marks: list[Artist] = []
    for number, series in enumerate(plot.series):
        panel, colour = panels[number if is_apart else 0], colours[number % len(colours)]
        # Groups in one panel stand a hair apart, so that their intervals do not cover each other.
        # The shift is in points on the page, and leaves the times themselves as they are.
        shift = 0 if is_apart or is_dense else (number - (groups - 1) / 2) * min(4, 16 / groups)
        place = panel.transData + ScaledTranslation(shift / 72, 0, panel.figure.dpi_scale_trans)
        x, low, high = _numbers(series.x), _numbers(series.low or []), _numbers(series.high or [])
        style: dict[str, Any] = {"color": colour, "transform": place}
        panel.vlines(x, low, high, linewidth=1, alpha=0.25 if is_dense else 1, **style)
        style |= {"marker": _MARKERS[number % len(_MARKERS)], "markersize": 2 if is_dense else 4.5}
        marks += panel.plot(x, _numbers(series.y), linestyle="none", **style)
    return marks, panels


def _stacked_panels(ax: Axes, all_series: Sequence[Series]) -> list[Axes]:
    """One for each series, from the top down. `ax` keeps the time axis that they share."""
    ax.set_yticks([])
    ax.spines["left"].set_visible(False)
    ax.yaxis.labelpad = 34  # room for the panels' own numbers
    panels, height = [], 1 / len(all_series)
    for number, series in enumerate(all_series):
        bounds = (0, 1 - (number + 1) * height, 1, 0.82 * height)
        panel = ax.inset_axes(bounds, sharex=ax)
        panel.tick_params(labelbottom=False)
        panel.spines[["top", "right"]].set_visible(False)
        panel.set_title(
            shortened(series.label, 70), loc="left", fontsize="medium", pad=3, **AS_TEXT
        )
        panels.append(panel)
    return panels


def _curves_with_note(ax: Axes, plot: CurvePlot) -> None:
    marks, panels = released_curves(ax, plot, _COLOURS)
    last = max(_numbers(series.x).max() for series in plot.series) or 1.0
    top = np.nanmax(_numbers([v for each in plot.series for v in (*each.y, *(each.high or ()))]))
    ax.set_xlim(-0.03 * last, 1.03 * last)
    for panel in panels:
        panel.set_ylim(-0.03 * (top or 1), 1.05 * (top or 1))
        panel.grid(axis="y", color=_GRID)
        panel.set_axisbelow(True)
    if plot.layout == "together":
        _legend(ax, marks, plot.series)
    below: dict[str, Any] = {"xytext": (0, -40), "textcoords": "offset points", "va": "top"}
    note = textwrap.fill(printable(plot.note), _NOTE_CHARACTERS)
    ax.annotate(note, (0, 0), xycoords="axes fraction", fontsize="small", **below, **AS_TEXT)


def _points_as_table(ax: Axes, plot: CurvePlot) -> None:
    """In place of a figure: the reason, and the estimates if they fit."""
    rows = [
        [shortened(series.label, 30), *map(cell_text, point)]
        for series in plot.series
        for point in zip(series.x, series.y, series.low or (), series.high or (), strict=True)
    ]
    is_long = len(rows) > _MOST_TABLE_ROWS
    note = plot.note + " The result's first table has the estimates." * is_long
    ax.set_axis_off()
    wrapped = textwrap.fill(printable(note), _NOTE_CHARACTERS - 10)
    ax.text(0, 0.98, wrapped, transform=ax.transAxes, va="top", **AS_TEXT)
    if rows and not is_long:
        header = ["group", shortened(plot.x_label, 20), plot.y_label, "lower 95%", "upper 95%"]
        height = 0.055 * (len(rows) + 1)
        table = ax.table(
            [header, *rows], bbox=Bbox.from_bounds(0, 0.74 - height, 1, height), edges="horizontal"
        )
        table.auto_set_column_width(range(len(header)))
        for cell in table.get_celld().values():
            cell.get_text().set(**AS_TEXT)


def _chart(ax: Axes, chart: Chart) -> None:
    marks = _KINDS[chart.kind](ax, chart)
    if not any(series.x for series in chart.series):
        ax.text(0.02, 0.5, "Nothing to plot", transform=ax.transAxes, color=_LINE)
    if chart.reference is not None:
        ax.axvline(chart.reference, color=_LINE, linewidth=1, linestyle="dashed", zorder=1)
    if chart.log_axis:
        logarithmic(ax)
    _legend(ax, marks, chart.series)


def _forest(ax: Axes, chart: Chart) -> list[Artist]:
    names, places, _ = _categories(chart.series, 0.6)
    marks: list[Artist] = []
    for number, (series, at) in enumerate(zip(chart.series, places, strict=True)):
        colour = _style(number)["color"]
        estimates = _numbers(series.y, chart.log_axis)
        if series.low and series.high:
            low, high = (_numbers(ends, chart.log_axis) for ends in (series.low, series.high))
            ax.hlines(at, low, high, color=colour, linewidth=1.6)
        marks += ax.plot(estimates, at, "s", color=colour, markersize=5.5)
        for place in at[np.isnan(estimates)]:
            where = ax.get_yaxis_transform()
            ax.text(0.01, place, "no estimate", transform=where, va="center", color=_LINE)
    _name_ticks(ax.yaxis, names)
    ax.set_ylim(len(names) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="y", color=_GRID)
    return marks


def _bars(ax: Axes, chart: Chart) -> list[Artist]:
    names, places, width = _categories(chart.series, 0.8)
    marks: list[Artist] = []
    for number, (series, at) in enumerate(zip(chart.series, places, strict=True)):
        marks += ax.bar(at, _numbers(series.y), width, color=_style(number)["color"])[:1]
        if series.low and series.high:
            ax.vlines(at, _numbers(series.low), _numbers(series.high), color="black", linewidth=1)
    is_crowded = len(names) * max((len(shortened(name)) for name in names), default=0) > 60
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
    _name_ticks(ax.xaxis, names, most=_MOST_LABELS // 2, **slant)
    ax.axhline(0, color=_LINE, linewidth=0.8)
    ax.grid(axis="y", color=_GRID)
    return marks


def _lines(ax: Axes, chart: Chart) -> list[Artist]:
    """For a fitted model's own smooth curve, which the result gives at many close points."""
    marks: list[Artist] = []
    for number, series in enumerate(chart.series):
        x, style = _numbers(series.x, chart.log_axis), _style(number)
        if series.low and series.high:
            low, high = _numbers(series.low), _numbers(series.high)
            ax.fill_between(x, low, high, color=style["color"], alpha=0.13, linewidth=0)
        marker = "o" if len(x) <= 12 else ""
        marks += ax.plot(x, _numbers(series.y), marker=marker, markersize=3.5, **style)
    ax.grid(axis="y", color=_GRID)
    return marks


_KINDS: dict[str, Callable[[Axes, Chart], list[Artist]]] = {
    "forest": _forest,
    "bars": _bars,
    "lines": _lines,
}


def _size(chart: Chart | CurvePlot) -> tuple[float, float]:
    if isinstance(chart, CurvePlot):
        return 7.5, (2 + 1.6 * len(chart.series) if chart.layout == "apart" else 4.8)
    if isinstance(chart, FlowDiagram):
        return 7.5, chart.height + 0.3
    if chart.kind != "forest":
        return 7.5, 4.2
    rows = min(sum(len(series.x) for series in chart.series), _MOST_LABELS)
    return 7.5, max(2.2, 1.2 + 0.3 * rows)


def _categories(all_series: Sequence[Series], room: float) -> tuple[list[str], list[Floats], float]:
    """The labels, where each series stands beside the others at each, and how wide it may be."""
    names = list(dict.fromkeys(cell_text(x) for series in all_series for x in series.x))
    index = {name: at for at, name in enumerate(names)}
    width = room / max(len(all_series), 1)
    places = [
        np.array([index[cell_text(x)] for x in series.x]) + width * (number + 0.5) - room / 2
        for number, series in enumerate(all_series)
    ]
    return names, places, width


def _name_ticks(axis: Axis, names: list[str], most: int = _MOST_LABELS, **style: Any) -> None:
    shown = range(0, len(names), math.ceil(len(names) / most) or 1)
    axis.set_ticks(shown, [shortened(names[at]) for at in shown], **style, **AS_TEXT)


def logarithmic(ax: Axes, which: Literal["x", "y"] = "x") -> None:
    ax.set(**{f"{which}scale": "log"})
    ax.autoscale(axis=which)
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = axis.get_view_interval()
    decades = abs(math.log10(high) - math.log10(low))
    if decades < 0.6:
        axis.set_major_locator(ticker.MaxNLocator(7, steps=[1, 2, 5, 10]))
    elif decades < 1.5:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 1.5, 2, 3, 5, 7)))
    elif decades < 3:
        axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def _legend(ax: Axes, marks: list[Artist], all_series: Sequence[Series]) -> None:
    if len(marks) < 2 or not any(series.label for series in all_series):
        return
    shown = marks[:_MOST_IN_LEGEND]
    # The words are set afterwards, since matplotlib hides a label that starts with "_".
    legend = ax.legend(
        shown,
        ["-"] * len(shown),
        title=f"First {len(shown)} of {len(marks):,}" if len(shown) < len(marks) else None,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
        fontsize="small",
    )
    for text, series in zip(legend.get_texts(), all_series, strict=False):
        text.set(text=shortened(series.label), **AS_TEXT)


def _style(number: int) -> dict[str, Any]:
    turn, colour = divmod(number, len(_COLOURS))
    return {"color": _COLOURS[colour], "linestyle": _DASHES[turn % len(_DASHES)]}


def _numbers(cells: Sequence[Cell], on_log_axis: bool = False) -> Floats:
    """NaN, which is not drawn, for what has no place on the axis."""
    numbers = np.array(cells, dtype=float)
    if on_log_axis:
        # A diverging estimate's limits would overflow the axis's margins.
        return np.where(numbers >= 0, numbers.clip(1e-100, 1e100), np.nan)
    return numbers


def shortened(text: str, most: int = _LABEL_CHARACTERS) -> str:
    """A long one loses its middle, since terms often differ only in their ends."""
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"
