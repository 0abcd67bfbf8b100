"""Draws a report's figures, at the width of a journal's page."""

import textwrap
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from matplotlib import ticker
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Canvas
from matplotlib.lines import Line2D
from msgspec.structs import replace

from sitefit import _plots
from sitefit._manuscript.document import Curves, Document, Figure, Forest, ShapeCurve
from sitefit._plots import AS_TEXT, shortened
from sitefit_protocol.outcome import Series

WIDTH = 6.7  # inches
_FONT = 9
_INK = "#1b2733"
# Okabe and Ito's colours, which stay apart for colour-blind readers. Markers do so in print.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_MOST_CURVES = 12
_MOST_EFFECTS = 150
_PANEL = 1.7  # inches
_ROW = 0.215  # inches


def images(document: Document) -> dict[str, bytes]:
    """For a web page, by the figures' names."""
    return {figure.name: image(figure, "svg") for figure in document.figures}


def image(figure: Figure, kind: Literal["svg", "png"]) -> bytes:
    content = figure.content
    if isinstance(content, Curves):
        return _plots.image(lambda canvas: _curves(canvas, content), kind, _FONT)
    if isinstance(content, Forest):
        return _plots.image(lambda canvas: _forest(canvas, content), kind, _FONT)
    if isinstance(content, ShapeCurve):
        return _plots.image(lambda canvas: _shape(canvas, content), kind)
    return _plots.image(lambda canvas: _plots.fill(canvas, content), kind)


def _shape(canvas: Canvas, shape: ShapeCurve) -> None:
    _plots.fill(canvas, shape.chart)
    (ax,) = canvas.axes
    ax.axhline(float(shape.is_ratio), color="#84929e", linewidth=0.8, zorder=0)
    if shape.is_ratio:
        _plots.logarithmic(ax, "y")


def _curves(canvas: Canvas, curves: Curves) -> None:
    plot = replace(curves.plot, series=curves.plot.series[:_MOST_CURVES])
    is_apart, groups = plot.layout == "apart", len(plot.series)
    below, tall = 0.95 + _ROW * groups, (_PANEL * groups if is_apart else 3.2)
    canvas.set_size_inches(WIDTH, height := below + tall + (0.4 if is_apart else 0.15))
    names = [shortened(series.label, 26) for series in plot.series]
    left = max(0.75, 0.45 + 0.068 * max(map(len, names))) / WIDTH
    ax = canvas.add_axes((left, below / height, 0.96 - left, tall / height))

    marks, panels = _plots.released_curves(ax, plot, _COLOURS)
    last = max([*curves.ticks, *(float(series.x[-1] or 0) for series in plot.series)]) or 1.0
    ax.set_xlim(-0.03 * last, 1.03 * last)
    ax.set_xticks(sorted({0, *curves.ticks}), [f"{each:g}" for each in sorted({0, *curves.ticks})])
    ax.set_xlabel(shortened(plot.x_label, 80), **AS_TEXT)
    ax.set_ylabel(plot.y_label)
    ax.spines[["top", "right"]].set_visible(False)
    for panel in panels:
        panel.set_ylim(*_range(plot.series, falls=curves.falls))
        panel.yaxis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))
        panel.yaxis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:.4g}"))

    if is_apart:  # each panel is headed by its group's name, so there is no legend
        ax.set_title(shortened(curves.legend, 44), loc="left", size=_FONT, weight="bold", **AS_TEXT)
        ax.set_title(curves.test, loc="right", size=_FONT, **AS_TEXT)
    elif curves.legend:
        _legend(ax, curves, marks, names)

    def write(x: float, row: float, text: str, **style: Any) -> None:
        canvas.text(x, (below - 0.68 - _ROW * row) / height, text, va="center", **style, **AS_TEXT)

    write(0.005, 0, "Number at risk", weight="bold")
    for number, (name, at_risk) in enumerate(zip(names, curves.at_risk, strict=False)):
        write(0.005, number + 1, name, color=_COLOURS[number % len(_COLOURS)])
        for tick, count in zip(curves.ticks, at_risk, strict=True):
            write(
                left + (0.96 - left) * (tick / last + 0.03) / 1.06, number + 1, count, ha="center"
            )


def _legend(ax: Axes, curves: Curves, marks: list[Artist], names: list[str]) -> None:
    """`marks` and `names` are of the groups that were drawn."""
    series = curves.plot.series
    heading = [shortened(curves.legend, 44)]
    heading += [f"First {len(names)} of {len(series)}"] * (len(names) < len(series))
    # A falling curve leaves the lower left free, and a rising one the upper left.
    is_low = curves.falls and min(y for each in series for y in each.y if y is not None) < 0.3
    corner: Any = "upper right" if is_low else "lower left" if curves.falls else "upper left"
    handles = [*marks, *ax.plot([], [], linestyle="none") * bool(curves.test)]
    # The words are set afterwards, since matplotlib hides a label that starts with "_".
    legend = ax.legend(handles, ["-"] * len(handles), loc=corner, frameon=False, alignment="left")
    legend.set_title("\n".join(heading))
    legend.get_title().set(weight="bold", **AS_TEXT)
    for text, words in zip(legend.get_texts(), [*names, curves.test], strict=False):
        text.set(text=words, **AS_TEXT)


def _range(all_series: list[Series], *, falls: bool) -> tuple[float, float]:
    """The whole scale, unless the points would be lost in it. A point at 0 or 1 stays in view."""
    heights = [[*each.y, *(each.low or ()), *(each.high or ())] for each in all_series]
    limits = [value for each in heights for value in each if value is not None]
    extent = 1 - min(limits) if falls else max(limits)
    span = next((each for each in (0.05, 0.1, 0.2, 0.3, 0.5) if extent <= 0.9 * each), 1)
    bottom, margin = (1 - span if falls else 0), 0.025 * span
    return bottom - margin, bottom + span + margin


def _forest(canvas: Canvas, forest: Forest) -> None:
    effects, (_, size_heading, _, p_heading) = forest.effects[:_MOST_EFFECTS], forest.header
    labels = [
        textwrap.wrap(shortened(each.label, 90), 23 if forest.arms else 29) or [""]
        for each in effects
    ]
    tops = np.cumsum([0, *(0.26 + 0.15 * (len(each) - 1) for each in labels)])
    canvas.set_size_inches(WIDTH, height := float(tops[-1]) + 1.05)
    middles = (tops[:-1] + tops[1:]) / 2
    start, end = 0.44 if size_heading else 0.34, 0.68 if p_heading else 0.78
    longest = max((len(text) for each in effects for text in each.by_arm), default=0)
    of_arm = max(0.115, 0.0125 * longest)  # the width of one arm's column
    start += (2 * of_arm - 0.18) * bool(forest.arms)
    arm_places = (start - 1.5 * of_arm, start - 0.5 * of_arm)
    ax = canvas.add_axes((start, 0.55 / height, end - start, tops[-1] / height))

    def write(y: float, cells: tuple[str, str, str, str], indent: float, **style: Any) -> None:
        places = (
            (0.005 + indent, "left"),
            (sum(arm_places) / 2, "center") if forest.arms else (start - 0.015, "right"),
            (end + 0.015, "left"),
            (0.995, "right"),
        )
        for number, (text, (x, side)) in enumerate(zip(cells, places, strict=True)):
            own = style if number == 0 or y < 0 else {"va": "center"}
            canvas.text(x, (height - 0.5 - y) / height, text, ha=side, **own, **AS_TEXT)

    def write_by_arm(y: float, cells: Sequence[str], **style: Any) -> None:
        for x, text in zip(arm_places, cells, strict=False):
            canvas.text(x, (height - 0.5 - y) / height, text, ha="center", **style, **AS_TEXT)

    # The arms' names stand below the heading of the sizes.
    header = (forest.header[0], size_heading + "\n" * bool(forest.arms), *forest.header[2:])
    write(-0.09, header, 0, weight="bold", va="bottom")
    write_by_arm(-0.09, [shortened(each, 12) for each in forest.arms], va="bottom")
    canvas.add_artist(Line2D([0.005, 0.995], [1 - 0.47 / height] * 2, color=_INK, linewidth=0.7))
    for effect, label, middle in zip(effects, labels, middles.tolist(), strict=True):
        cells = ("\n".join(label), effect.size, effect.text, effect.p)
        write(middle, cells, 0.025 * (effect.kind == "indented"), va="center")
        write_by_arm(middle, effect.by_arm, va="center")
        if effect.interval:
            estimate, low, high = np.clip(effect.interval, 1e-30 if forest.is_ratio else None, 1e30)
            ax.plot([low, high], [middle] * 2, color=_INK, linewidth=1.1)
            ax.plot(estimate, middle, "s", color=_COLOURS[0], markersize=5.5)
    ax.axvline(float(forest.is_ratio), color="#84929e", linewidth=0.8, linestyle="dashed", zorder=0)
    ax.set_ylim(float(tops[-1]), 0)
    ax.set_yticks([])
    ax.spines[["top", "left", "right"]].set_visible(False)
    ax.set_xlabel(shortened(forest.x_label, 70), **AS_TEXT)
    ax.margins(x=0.08)
    if forest.is_ratio:
        _plots.logarithmic(ax)
        _thin_ticks(ax)
    else:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(4))


def _thin_ticks(ax: Axes) -> None:
    """The axis is narrow. From 1 outwards, a tick is kept if its label has room."""
    low, high = np.log(ax.get_xlim())
    kept: list[float] = []
    inside = [each for each in ax.get_xticks().tolist() if each > 0 and low <= np.log(each) <= high]
    for tick in sorted(inside, key=lambda each: (each not in (0.5, 1, 2), abs(np.log(each)))):
        if all(abs(np.log(tick / each)) > 0.17 * (high - low) for each in kept):
            kept.append(tick)
    ax.set_xticks(sorted(kept))
