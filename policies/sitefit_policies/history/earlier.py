"""The earlier results that an analysis is judged against, and the names of their sets of rows.

Each site holds only its own part of a set. To count a set over all sites, they must all call it by
the same name. So a name is made from how the set is defined, and never from who is in it.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from sitefit_policies.facts.row_sets import RowSet, RowSets, TotalledSet
from sitefit_policies.history.releases import Population, Release
from sitefit_policies.history.sketches import buckets
from sitefit_policies.history.sketches.sketches import Sketch
from sitefit_policies.sum_routes import Route
from sitefit_protocol.encoding import Record, canonical, sha256
from sitefit_protocol.study import StudySpec

DATA_DIGITS = 12  # of a result's `data`, that the names of its sets keep


class SetKind(IntEnum):
    PLANNED = 0  # the rows that the filters and levels would choose if no value were missing
    USED = 1  # the rows that really are summed
    HIDDEN = 2  # a cell of a table or curve whose count is not shown
    TOTALLED = 3  # the result determines some variables' plain totals over these rows
    COUNTED = 4  # the result determines their number, as it does the number of events
    MAIN_ESTIMATE = 5  # a rounded result of these rows has finer steps for some of its numbers


class SetName(Record, frozen=True, order=True, array_like=True):
    kind: SetKind
    is_whole: bool  # it is all the analysis's rows, and not a level or cell of them
    gaps: tuple[str, ...]  # a digest of each expression that a row must have a value for
    definition: str  # a digest of its filters and its cell
    data: str  # a digest of the snapshots that it was taken from
    route: Route = Route.PRINTED


class NamedSet(NamedTuple):
    term: str
    cell: str  # defines it within the analysis's rows
    members: bytes  # a flag for each class of rows
    incomplete: tuple[str, ...]
    about: frozenset[str] | None  # the variables that were summed over it, unless all were


@dataclass(frozen=True)
class ScreenedAnalysis:
    """An analysis as this site holds it: an earlier one, or the one that is being judged."""

    release: Release
    row_sets: RowSets
    population: Population
    sketch: Sketch | None
    # Its sets by the names that the sites have agreed on, if each site first named them by itself.
    renamed_sets: dict[SetName, NamedSet] | None = None

    @property
    def classes(self) -> NDArray[np.int32]:
        return np.frombuffer(self.row_sets.classes, "<i4")

    @property
    def rows_used(self) -> int:
        return int(np.frombuffer(self.row_sets.sets[0].used, dtype=bool)[self.classes].sum())

    @cached_property
    def sets(self) -> dict[SetName, NamedSet]:
        if self.renamed_sets is not None:
            return self.renamed_sets
        found = dict[SetName, NamedSet]()
        for name, each in self.listed_sets():
            before = found[name].about if name in found else frozenset()
            about = None if each.about is None or before is None else before | each.about
            found[name] = each._replace(about=about)
        return found

    def listed_sets(self) -> Iterator[tuple[SetName, NamedSet]]:
        """The sets as they were recorded. A table lists one set again for each of its variables."""
        row_sets, data = self.row_sets, self.release.data[:DATA_DIGITS]
        for each, kind, route, members in self._versions():
            incomplete = row_sets.incomplete if each.incomplete is None else each.incomplete
            gaps = () if kind is SetKind.PLANNED else sorted(digest(e, 6) for e in incomplete)
            definition = digest([row_sets.filters + each.cuts, each.cell], 16)
            name = SetName(kind, not each.cell, tuple(gaps), definition, data, route)
            about = None if each.about is None else frozenset(each.about)
            yield name, NamedSet(each.term, each.cell, members, incomplete, about)

    def sets_about(self, variable: str) -> list[SetName]:
        return [n for n, each in self.sets.items() if each.about is None or variable in each.about]

    def _versions(self) -> Iterator[tuple[RowSet, SetKind, Route, bytes]]:
        sets, totalled = self.row_sets.sets, self.row_sets.totalled
        for each in sets:
            if each.planned is not None:
                yield each, SetKind.PLANNED, Route.PRINTED, each.planned
            yield each, SetKind.HIDDEN if each.is_hidden else SetKind.USED, Route.PRINTED, each.used
        if totalled is None:  # format 1 did not say, so every set is taken to have given totals
            shown = (each for each in sets if each.planned is not None)
            totalled = tuple(
                TotalledSet(rows=e, route=Route.PRINTED, is_count=False) for e in shown
            )
        for total in totalled:
            kind = SetKind.COUNTED if total.is_count else SetKind.TOTALLED
            kind = SetKind.MAIN_ESTIMATE if total.route is Route.MAIN_ESTIMATE else kind
            yield total.rows, kind, total.route, total.rows.used


# A set, with those of the new analysis's variables that it is about. None stands for all of them.
ToldSet: TypeAlias = tuple[SetName, tuple[str, ...] | None]


class SitePart(Record, frozen=True, kw_only=True):
    """What a worker adds about a result that each site judged alone. See `judged_alone`.

    It holds no value and no count, and only the other sites' workers can read it.
    """

    places: tuple[str, ...]  # for each set, which of the result's sets it is this site's part of
    levels: str  # a digest of the levels that the result's terms have at this site
    is_on_same_rows: bool  # as the new analysis has at this site
    stays_apart: bool  # this site's sets must also be compared by themselves


class EarlierRelease(Record, frozen=True, kw_only=True):
    """What a worker tells the others of an earlier result. It says nothing about any row."""

    id: str
    data: str
    sites: tuple[str, ...]
    is_same_source: bool
    is_single_study: bool
    # In a site's own list, that site has recorded it as released. In the agreed list, all its sites
    # have. A result that was only checked, or whose run broke off half way, is not out.
    is_out: bool
    summed: tuple[str, ...]  # the new analysis's variables that it summed too
    read: tuple[str, ...]  # likewise, with those that either uses only to choose rows
    sets: tuple[ToldSet, ...]
    part: SitePart | None = None

    @property
    def names(self) -> list[SetName]:
        return [name for name, _ in self.sets]

    def sets_about(self, variable: str) -> list[SetName]:
        return [name for name, about in self.sets if about is None or variable in about]


def shared_variables(origins: Mapping[str, str], earlier: Mapping[str, str]) -> dict[str, str]:
    """For each variable that an earlier analysis had too, by column or by name: its name there."""
    by_origin = {origin: name for name, origin in earlier.items()}
    found = {n: by_origin.get(o) or (n if n in earlier else "") for n, o in origins.items()}
    return {name: theirs for name, theirs in found.items() if theirs}


def is_same_source(one: Population | Release, other: Release) -> bool:
    return one.source == other.source or (bool(one.edition) and one.edition == other.edition)


def could_be_subtracted(new: Release, earlier: Release) -> bool:
    """Whether the site must load that earlier result to judge this one."""
    return is_same_source(new, earlier) or bool(shared_variables(new.origins, earlier.origins))


def as_told_to_others(earlier: ScreenedAnalysis, new: Release) -> EarlierRelease:
    release = earlier.release
    told = sets_to_tell(earlier.sets.items(), release, new)
    return EarlierRelease(
        id=release.id,
        data=release.data,
        sites=release.sites,
        is_same_source=is_same_source(new, release),
        is_single_study=release.is_single_study,
        is_out=release.is_out,
        summed=tuple(shared_variables(new.origins, release.origins)),
        read=tuple(shared_variables(new.reads, release.origins | release.reads)),
        sets=tuple(told.values()),
    )


def sets_to_tell(
    sets: Iterable[tuple[SetName, NamedSet]], earlier: Release, new: Release
) -> dict[int, ToldSet]:
    """Those of an earlier result's sets that concern the new analysis, by their positions."""
    read, found = shared_variables(new.reads, earlier.origins | earlier.reads), {}
    for position, (name, named) in enumerate(sets):
        about = None
        if named.about is not None:
            about = tuple(ours for ours, theirs in read.items() if theirs in named.about)
        if (name.kind is SetKind.PLANNED and name.is_whole) or (read and about != ()):
            found[position] = name, about
    return found


def changed_values(new: ScreenedAnalysis, old: ScreenedAnalysis, variable: str) -> int:
    """In how many of this site's values of the variable the two results differ, at least."""
    assert new.sketch is not None
    origin = new.release.origins[variable]
    if old.sketch is None or origin not in old.sketch.columns.keys() & new.sketch.columns.keys():
        return abs(new.sketch.rows - old.rows_used)
    return max(buckets.added_and_removed(new.sketch.columns[origin], old.sketch.columns[origin]))


def of_single_study(study: StudySpec) -> EarlierRelease:
    """For a single study on the same source, whose sets of rows are not on record."""
    return EarlierRelease(
        id=study.id,
        data="",
        sites=tuple(site.id for site in study.sites),
        is_same_source=True,
        is_single_study=True,
        is_out=True,
        summed=(),
        read=(),
        sets=(),
    )


def merged(lists: Iterable[list[EarlierRelease]]) -> list[EarlierRelease]:
    """All sites' lists as one, newest first. A site that joined later knows less of the past."""
    found: dict[str, EarlierRelease] = {}
    ranked = sorted(
        (rank, each.id, n, each) for n, own in enumerate(lists) for rank, each in enumerate(own)
    )
    for *_, each in ranked:
        known = found.setdefault(each.id, each)
        if known is each or known == each:
            continue
        found[each.id] = replace(
            known,
            is_same_source=known.is_same_source or each.is_same_source,
            summed=union([known.summed, each.summed]),
            read=union([known.read, each.read]),
            sets=each_once([*known.sets, *each.sets]),
        )
    return list(found.values())


def each_once(sets: Iterable[ToldSet]) -> tuple[ToldSet, ...]:
    """A set that is listed several times is about all the variables of those entries."""
    found: dict[SetName, tuple[str, ...] | None] = {}
    for name, about in sets:
        before = found.get(name, ())
        found[name] = None if about is None or before is None else union([about, before])
    return tuple(found.items())


def union(lists: Iterable[Iterable[str]]) -> tuple[str, ...]:
    return tuple(sorted({name for each in lists for name in each}))


def digest(content: object, length: int) -> str:
    return sha256(canonical(content))[:length]
