"""A table's rounds: counts and totals, then squares, then a search for the quartiles."""

import math
from dataclasses import dataclass

import numpy as np

from sitefit_methods.catalogue.table.layout import Layout
from sitefit_methods.formula.frame import Flags
from sitefit_methods.interface import Arrays, Effort, Floats, Query
from sitefit_methods.quantiles import Search, SearchOfFixedLength
from sitefit_methods.queries import SolverSteps, ask
from sitefit_policies.rules.hiding.small_counts import unmarked
from sitefit_policies.scope import Scope

QUARTILES = (0.25, 0.5, 0.75)
_THRESHOLDS = 90  # that three quartiles take, a little over the usual
_SPARE_THRESHOLDS = 200


@dataclass
class Sums:
    """NaN where an entry is hidden. The last axis runs over the columns."""

    rows: int
    patients: int
    sizes: Floats  # in rows
    patients_by_column: Floats  # empty unless the layout counts patients by group
    missing: Floats  # for each variable
    counts: Floats  # for each level of each variable
    is_counted: Flags  # for each variable
    # For each of the layout's measures:
    means: Floats
    sds: Floats
    quartiles: Floats  # with a row for each quartile
    is_cut_short: bool = False  # some quartiles were not found


def most_thresholds(layout: Layout) -> int:
    return _THRESHOLDS * layout.searches * layout.columns + _SPARE_THRESHOLDS


def effort(layout: Layout) -> Effort:
    entries = len(layout.measures) * layout.columns
    searching = most_thresholds(layout) + 3 * len(QUARTILES) * layout.searches * layout.columns
    once = sum(map(math.prod, _shapes(layout).values())) + entries
    return Effort(once=once, optional=searching * bool(layout.searches))


def _shapes(layout: Layout) -> dict[str, tuple[int, ...]]:
    columns, numbers = layout.columns, len(layout.measures)
    return {
        "sizes": (columns,),
        "missing": (len(layout.variables), columns),
        "counts": (sum(layout.widths), columns),
        "sums": (numbers, columns),
        "lacking": (numbers, columns),
        "kinds": (numbers, 2),
    }


def solve(layout: Layout, scope: Scope) -> SolverSteps[Sums]:
    totals = yield from ask(Query("totals", _shapes(layout)))
    sizes, missing = unmarked(totals["sizes"]), unmarked(totals["missing"])
    is_measured, has_fractions = (totals["kinds"] > 0).T
    is_counted = np.ones(len(layout.variables), dtype=bool)
    is_counted[layout.measures] = ~is_measured

    recorded = (sizes - missing)[layout.measures]
    recorded[(totals["lacking"] < 0) | ~is_measured[:, None]] = 0
    has_mean = (recorded > 0) & (totals["lacking"] == 0)
    means = np.where(has_mean, totals["sums"] / recorded, np.nan)
    sds = np.full(means.shape, np.nan)
    if has_mean.any():
        arrays = {"means": np.array([np.nan_to_num(means), has_mean])}
        squares = yield from ask(Query("squares", {"squares": means.shape}, arrays))
        sds = np.where(has_mean, np.sqrt(squares["squares"] / (recorded - 1)), np.nan)

    rows = round(float(totals["n"]))
    patients = round(float(totals.get("n_patients", rows)))
    sums = Sums(
        rows=rows,
        patients=patients,
        sizes=sizes,
        patients_by_column=(yield from _patients_by_column(layout, sizes, patients)),
        missing=missing,
        counts=unmarked(totals["counts"]),
        is_counted=is_counted,
        means=means,
        sds=sds,
        quartiles=np.full((len(means), len(QUARTILES), layout.columns), np.nan),
    )
    recorded[~layout.has_quartiles] = 0
    if recorded.any():
        yield from _find_quartiles(layout, sums, recorded, ~has_fractions, scope)
    return sums


def _patients_by_column(layout: Layout, sizes: Floats, patients: int) -> SolverSteps[Floats]:
    """The round is not charged, since a budget that an earlier release set has no room for it.

    That is safe because the query has no values to steer, so a site has only one answer to give.
    """
    if not layout.counts_patients_by_group:
        return np.zeros(0)
    if patients == sizes[0]:  # each patient has just one of these rows
        return sizes
    found = yield from ask(Query("patients", {"patients": (layout.columns - 1,)}, is_charged=False))
    return np.insert(unmarked(found["patients"]), 0, patients)


def _positions(count: int) -> list[tuple[int, int, float]]:
    """For each quartile, two ranks and how far it lies between them, as R's type 7."""
    exact = [1 + (count - 1) * each for each in QUARTILES]
    return [(math.floor(each), math.ceil(each), each % 1) for each in exact]


def _find_quartiles(
    layout: Layout, sums: Sums, recorded: Floats, is_whole: Flags, scope: Scope
) -> SolverSteps[None]:
    counts = {place: round(recorded.flat[place]) for place in np.flatnonzero(recorded).tolist()}

    def search_at(place: int, count: int) -> Search:
        ranks = [int(rank) for *both, _ in _positions(count) for rank in both]
        mean, sd = float(sums.means.flat[place]), float(sums.sds.flat[place])
        if scope.is_rounded and not math.isnan(sd):
            return SearchOfFixedLength(ranks, count, mean, sd)
        return Search(ranks, count, mean, sd, is_whole=bool(is_whole[place // layout.columns]))

    searches = {place: search_at(place, count) for place, count in counts.items()}
    sums.is_cut_short, room = True, most_thresholds(layout)
    while asked := [(place, t) for place, each in searches.items() for t in each.thresholds()]:
        room -= len(asked)
        if room < 0:
            break
        arrays = dict(zip(("places", "thresholds"), np.array(asked, dtype=float).T, strict=True))
        found = yield Query("ranks", {"ranks": (len(asked),)}, arrays, is_optional=True)
        if found is None:
            return
        for (place, threshold), rank in zip(asked, found["ranks"].tolist(), strict=True):
            searches[place].narrow(threshold, rank)

    values, places, bounds, ranks = [], [], [], []
    for place, search in searches.items():
        for lower, upper, part in _positions(counts[place]):
            values.append(search.value(lower) + part * (search.value(upper) - search.value(lower)))
            places.append(place)
            bounds.append([search.bounds(lower)[1], search.bounds(upper)[0]])
            ranks.append([upper - 1, counts[place] - lower])
    named = {"places": places, "bounds": bounds, "ranks": ranks}
    small = yield from _too_few({k: np.array(v, dtype=float) for k, v in named.items()}, scope)
    if small is not None and not np.isnan(values).any():
        shown = np.where(small, np.nan, values).reshape(-1, len(QUARTILES))
        for place, quartiles in zip(searches, shown, strict=True):
            sums.quartiles[place // layout.columns, :, place % layout.columns] = quartiles
        sums.is_cut_short = False


def _too_few(arrays: Arrays, scope: Scope) -> SolverSteps[Flags | None]:
    """Which quartiles have few patients on one side, as any site judges it."""
    if scope.judges_sites_together:
        totals = yield Query("sides", {"sides": arrays["bounds"].shape}, arrays, is_optional=True)
        if totals is None:
            return None
        arrays = arrays | {"sides": totals["sides"]}
    said = yield Query("small", {"small": arrays["places"].shape}, arrays, is_optional=True)
    return None if said is None else said["small"] != 0
