"""The geometry of the chart of requests over time, in percent of its plot area."""

import math
from collections import Counter
from typing import NamedTuple

from sitefit_console.vocabulary import REQUEST_DECISIONS
from sitefit_console.watch.totals import Totals

_MOST_LABELS = 8
_BAR_PART = 0.72  # of the room that each bar has


class Block(NamedTuple):
    decision: str
    top: float
    height: float


class Bar(NamedTuple):
    label: str
    is_labelled: bool
    middle: float
    counts: Counter[str]
    blocks: list[Block]


class BarChart(NamedTuple):
    bars: list[Bar]
    bar_width: float
    gridlines: list[tuple[int, float]]  # a count, and its distance from the top


def bar_chart(totals: Totals) -> BarChart:
    tallest = max(counts.total() for counts in totals.over_time.values())
    step = round_step(tallest / 4)
    ceiling = step * max(1, math.ceil(tallest / step))
    room = 100 / len(totals.over_time)
    label_every = math.ceil(len(totals.over_time) / _MOST_LABELS)
    bars = []
    for place, (start, counts) in enumerate(totals.over_time.items()):
        blocks, top = [], 100.0
        for decision in filter(counts.get, REQUEST_DECISIONS):
            height = 100 * counts[decision] / ceiling
            top -= height
            blocks.append(Block(decision, top, height))
        is_labelled = place % label_every == label_every // 2
        label = totals.period.label(start)
        bars.append(Bar(label, is_labelled, room * (place + 0.5), counts, blocks))
    gridlines = [(count, 100 - 100 * count / ceiling) for count in range(0, ceiling + 1, step)]
    return BarChart(bars, room * _BAR_PART, gridlines)


def round_step(least: float) -> int:
    power = 10 ** math.floor(math.log10(max(least, 1)))
    return int(next(power * digit for digit in (1, 2, 5, 10) if power * digit >= least))
