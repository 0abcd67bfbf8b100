"""A site's own point on a funnel plot, as the coordinates and sentences that its page shows.

The plot has expected events across, and observed over expected events upwards. Its limits are those
of a site of each size whose patients have risks like this site's.
"""

import math
from typing import NamedTuple

from sitefit_console.chart import round_step
from sitefit_protocol.outcome import Cell
from sitefit_protocol.own_results import INNER_LIMIT, OUTER_LIMIT, FunnelPoint

WIDTH, HEIGHT = 600, 260  # of the plot area, as in the template
_PIECES = 120


class Tick(NamedTuple):
    label: str
    at: float


class FunnelPlot(NamedTuple):
    x: float
    y: float
    middle: float  # the height of a ratio of 1
    outer: str  # the points of the polygon within those limits
    inner: str
    across: list[Tick]
    upwards: list[Tick]
    is_outside: bool
    sentence: str


def funnel_plot(point: FunnelPoint) -> FunnelPlot:
    ratio, spread = point.observed / point.expected, math.sqrt(point.variance / point.expected)
    widest = max(2.5 * point.expected, 10)
    reach = max(1.25 * abs(ratio - 1), 2 * OUTER_LIMIT * spread / math.sqrt(widest / 2.5), 0.05)
    low, high = max(1 - reach, 0), 1 + reach

    def height_of(value: float) -> float:
        return round(HEIGHT * (high - min(max(value, low), high)) / (high - low), 1)

    def within(limit: float) -> str:
        shares = [(piece / _PIECES) ** 2 for piece in range(1, _PIECES + 1)]
        margins = [(share, limit * spread / math.sqrt(share * widest)) for share in shares]
        corners = [*((s, 1 + m) for s, m in margins), *((s, 1 - m) for s, m in reversed(margins))]
        return " ".join(f"{WIDTH * share:.1f},{height_of(value)}" for share, value in corners)

    step, percents = round_step(widest / 5), round_step(100 * (high - low) / 6)
    ratios = range(math.ceil(100 * low / percents), math.floor(100 * high / percents) + 1)
    return FunnelPlot(
        x=round(WIDTH * point.expected / widest, 1),
        y=height_of(ratio),
        middle=height_of(1),
        outer=within(OUTER_LIMIT),
        inner=within(INNER_LIMIT),
        across=[
            Tick(f"{n:,}", round(WIDTH * n / widest, 1)) for n in range(0, int(widest) + 1, step)
        ],
        upwards=[Tick(f"{n * percents / 100:g}", height_of(n * percents / 100)) for n in ratios],
        is_outside=abs(point.z) > OUTER_LIMIT,
        sentence=f"This site had {ratio:.2f} times the expected events. {_where_it_lies(point)}",
    )


def _where_it_lies(point: FunnelPoint) -> str:
    side = "above" if point.z > 0 else "below"
    if point.expected < 5:
        return "So few events are expected that the limits are only rough."
    if abs(point.z) > OUTER_LIMIT:
        return f"That is {side} the outer limits, which chance alone explains once in 500 times."
    if abs(point.z) > INNER_LIMIT:
        return f"That is {side} the inner limits, which happens to one site in 20 by chance."
    return "That is within the inner limits, as chance alone would have it."


def figure_text(cell: Cell) -> str:
    """A count in full, and any other number to about three digits."""
    if cell is None or isinstance(cell, str):
        return cell or "–"
    if cell == round(cell):
        return f"{round(cell):,}"
    return f"{cell:,.1f}" if abs(cell) >= 10 else f"{cell:.3g}"
