"""The earlier results that an analysis is judged against."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from msgspec import field
from msgspec.structs import replace
from numpy.typing import NDArray

from sitefit_methods.screening.row_sets import RowSets
from sitefit_protocol.encoding import Record, canonical, sha256
from sitefit_worker.differencing.sketches import Sketch
from sitefit_worker.state.releases import Population, Release
from sitefit_worker.worker import Worker

HIDDEN = "h"


class Named(NamedTuple):
    term: str
    members: bytes  # a flag for each class
    incomplete: tuple[str, ...]
    about: frozenset[str] | None  # the variables that were summed over it, unless all were


@dataclass(frozen=True)
class Summing:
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
    def sets(self) -> dict[str, Named]:
        """Each set, under a name that every site gives it.

        A name starts with F for the rows that the filters choose, and U for those that are used;
        with a small letter for a cell of those, and h for a cell whose count is hidden. Next comes
        a code for what may be missing.
        """
        found, row_sets = dict[str, Named](), self.row_sets
        for each in row_sets.sets:
            incomplete = row_sets.incomplete if each.incomplete is None else each.incomplete
            gaps = sha256(canonical(incomplete))[:6]
            digest = sha256(
                canonical([self.release.data, row_sets.filters + each.cuts, each.cell])
            )[:16]
            planned, used = "fu" if each.cell else "FU"
            versions = {f"{HIDDEN if each.is_hidden else used}{gaps}{digest}": each.used}
            if each.planned is not None:
                versions = {f"{planned}000000{digest}": each.planned} | versions
            for name, members in versions.items():
                before = found[name].about if name in found else frozenset()
                about = None if each.about is None or before is None else before | {*each.about}
                found[name] = Named(each.term, members, incomplete, about)
        return found

    def sets_about(self, variable: str) -> list[str]:
        return [n for n, each in self.sets.items() if each.about is None or variable in each.about]


class Listed(Record, frozen=True, kw_only=True):
    """What a worker tells the others of an earlier result. It is about no row."""

    id: str
    data: str
    variables: tuple[str, ...]  # of the new analysis, that it summed too
    is_related: bool  # it came from the same source
    sets: tuple[str, ...]
    sites: tuple[str, ...]
    read: tuple[str, ...] = ()  # as `variables`, with those that either uses to choose rows
    about: dict[str, tuple[str, ...]] = field(default_factory=dict)  # as in `Named`

    def sets_about(self, variable: str) -> list[str]:
        return [name for name in self.sets if variable in self.about.get(name, (variable,))]


def shared_variables(origins: Mapping[str, str], earlier: Mapping[str, str]) -> dict[str, str]:
    """For each variable that an earlier analysis summed too, its name there."""
    by_origin = {origin: name for name, origin in earlier.items()}
    found = {n: by_origin.get(o) or (n if n in earlier else "") for n, o in origins.items()}
    return {name: theirs for name, theirs in found.items() if theirs}


def is_related(population: Population, earlier: Release) -> bool:
    same_edition = bool(earlier.edition) and earlier.edition == population.edition
    return same_edition or earlier.source == population.source


def sketch_of(worker: Worker, extract: str) -> Sketch | None:
    sealed = worker.ledger.sealed_sketch(extract)
    return worker.ledger.unseal(extract, sealed) if sealed else None


def past_of(
    worker: Worker,
    study: str,
    population: Population,
    origins: Mapping[str, str],
    awaited: Iterable[tuple[Release, RowSets]] = (),
) -> list[Summing]:
    """Newest first. The `awaited` are not on record yet."""
    found = {release.id: (release, row_sets) for release, row_sets in awaited}
    for each in worker.releases.binding(study):
        is_alike = is_related(population, each) or shared_variables(origins, each.origins)
        if is_alike and each.id not in found:
            found[each.id] = each, worker.releases.row_sets(each.id)
    load = cache(
        lambda key: population if key == population.id else worker.releases.population(key)
    )
    return [
        Summing(each, row_sets, load(each.population), sketch_of(worker, each.extract))
        for each, row_sets in found.values()
    ]


def listed(
    past: Iterable[Summing],
    population: Population,
    origins: Mapping[str, str],
    reads: Mapping[str, str],
) -> list[Listed]:
    found = []
    for each in past:
        shared = shared_variables(origins, each.release.origins)
        read = shared_variables(reads, each.release.origins | each.release.reads)
        about = {
            name: tuple(ours for ours, theirs in read.items() if theirs in named.about)
            for name, named in each.sets.items()
            if named.about is not None
        }
        names = [name for name in each.sets if name[0] == "F" or (read and about.get(name) != ())]
        found.append(
            Listed(
                id=each.release.id,
                data=each.release.data,
                variables=tuple(shared),
                is_related=is_related(population, each.release),
                sets=tuple(names),
                sites=each.release.sites,
                read=tuple(read),
                about={name: about[name] for name in names if name in about},
            )
        )
    return found


def merged(lists: Iterable[list[Listed]]) -> list[Listed]:
    """All sites' lists as one, newest first. Sites that joined later know less of the past."""
    found: dict[str, Listed] = {}
    ranked = sorted(
        (rank, each.id, n, each) for n, own in enumerate(lists) for rank, each in enumerate(own)
    )
    for *_, each in ranked:
        known = found.get(each.id, each)
        found[each.id] = replace(
            known,
            variables=tuple(sorted({*known.variables, *each.variables})),
            is_related=known.is_related or each.is_related,
            sets=tuple(sorted({*known.sets, *each.sets})),
            read=tuple(sorted({*known.read, *each.read})),
            about={
                name: tuple(sorted({*known.about.get(name, ()), *each.about.get(name, ())}))
                for name in known.about | each.about
            },
        )
    return list(found.values())
