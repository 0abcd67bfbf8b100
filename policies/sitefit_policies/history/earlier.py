"""The earlier results that an analysis is judged against, and the names of their sets of rows.

Each site holds only its own part of a set. To count a set over all sites, they must all call it by
the same name. So a name is made from how the set is defined, and never from who is in it.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from sitefit_policies.facts.row_sets import RowSet, RowSets, TotalledSet
from sitefit_policies.history.releases import Population, Release
from sitefit_policies.history.sketches.sketches import Sketch
from sitefit_policies.sum_routes import Route
from sitefit_protocol.encoding import Record, canonical, sha256
from sitefit_protocol.study import StudySpec


class SetKind(IntEnum):
    PLANNED = 0  # the rows that the filters and levels would choose if no value were missing
    USED = 1  # the rows that really are summed
    HIDDEN = 2  # a cell of a table or curve whose count is not shown
    TOTALLED = 3  # the result determines some variables' plain totals over these rows
    COUNTED = 4  # the result determines their number, as it does the number of events


class SetName(Record, frozen=True, order=True, array_like=True):
    kind: SetKind
    is_whole: bool  # it is all the analysis's rows, and not a level or cell of them
    gaps: str  # a digest of the expressions that a row must have a value for
    definition: str  # a digest of its filters and its cell
    data: str  # a digest of the snapshots that it was taken from
    route: Route = Route.PRINTED


class NamedSet(NamedTuple):
    term: str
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

    @property
    def classes(self) -> NDArray[np.int32]:
        return np.frombuffer(self.row_sets.classes, "<i4")

    @property
    def rows_used(self) -> int:
        return int(np.frombuffer(self.row_sets.sets[0].used, dtype=bool)[self.classes].sum())

    @cached_property
    def sets(self) -> dict[SetName, NamedSet]:
        found, row_sets = dict[SetName, NamedSet](), self.row_sets
        for each, kind, route, members in self._versions():
            incomplete = row_sets.incomplete if each.incomplete is None else each.incomplete
            gaps = "" if kind is SetKind.PLANNED else _digest(incomplete, 6)
            definition = _digest([row_sets.filters + each.cuts, each.cell], 16)
            name = SetName(kind, not each.cell, gaps, definition, self.release.data[:12], route)
            before = found[name].about if name in found else frozenset()
            about = None if each.about is None or before is None else before | {*each.about}
            found[name] = NamedSet(each.term, members, incomplete, about)
        return found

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
            yield total.rows, kind, total.route, total.rows.used


class EarlierRelease(Record, frozen=True, kw_only=True):
    """What a worker tells the others of an earlier result. It says nothing about any row."""

    id: str
    data: str
    sites: tuple[str, ...]
    is_same_source: bool
    is_single_study: bool
    summed: tuple[str, ...]  # the new analysis's variables that it summed too
    read: tuple[str, ...]  # likewise, with those that either uses only to choose rows
    # Each set, with those of the variables `read` that it is about. None stands for all of them.
    sets: tuple[tuple[SetName, tuple[str, ...] | None], ...]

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
    read = shared_variables(new.reads, release.origins | release.reads)
    sets = []
    for name, named in earlier.sets.items():
        about = None
        if named.about is not None:
            about = tuple(ours for ours, theirs in read.items() if theirs in named.about)
        if (name.kind is SetKind.PLANNED and name.is_whole) or (read and about != ()):
            sets.append((name, about))
    return EarlierRelease(
        id=release.id,
        data=release.data,
        sites=release.sites,
        is_same_source=is_same_source(new, release),
        is_single_study=release.is_single_study,
        summed=tuple(shared_variables(new.origins, release.origins)),
        read=tuple(read),
        sets=tuple(sets),
    )


def of_single_study(study: StudySpec) -> EarlierRelease:
    """For a single study on the same source, whose sets of rows are not on record."""
    return EarlierRelease(
        id=study.id,
        data="",
        sites=tuple(site.id for site in study.sites),
        is_same_source=True,
        is_single_study=True,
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
        if known == each:
            continue
        sets = dict(known.sets)
        for name, about in each.sets:
            before = sets.get(name, ())
            sets[name] = None if about is None or before is None else _union(about, before)
        found[each.id] = replace(
            known,
            is_same_source=known.is_same_source or each.is_same_source,
            summed=_union(known.summed, each.summed),
            read=_union(known.read, each.read),
            sets=tuple(sets.items()),
        )
    return list(found.values())


def _union(one: Iterable[str], other: Iterable[str]) -> tuple[str, ...]:
    return tuple(sorted({*one, *other}))


def _digest(content: object, length: int) -> str:
    return sha256(canonical(content))[:length]
