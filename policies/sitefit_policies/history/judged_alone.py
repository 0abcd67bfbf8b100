"""Joins the sites' separate records of a result that each of them judged alone.

A single study or a `site` plan releases totals over all its sites, as a pooled plan does. But its
sites never compare notes, so each one records the result under an id of its own, and names the sets
after its own snapshot and its own missing values. To compare a pooled analysis with that result,
the sites join their parts of each set under one name. For example, "the treated at site A" and "the
treated at site B" become "the treated". A hundred sites then have no more sets than two.

Joining must not lose a total that was really released. So some parts are also compared in smaller
groups, which can only find more:

- A site that has results of the same variables on other rows stays apart. No record says which of
  its snapshots was added to which of the others'.
- A site at which a variable has only one value stays apart. If all its patients are treated, it has
  no set "the treated", and the true total has all its rows in that place.
- Sites at which the terms have different levels form separate groups, for the same reason.
- Sites that have not always been in the same studies form separate groups. A site makes no second
  record when a study with other partners repeats its part.

A limit. If more than about ten sites stay apart, a pooled model can be refused for too many sets.
"""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from sitefit_policies.history import earlier
from sitefit_policies.history.earlier import (
    DATA_DIGITS,
    EarlierRelease,
    NamedSet,
    ScreenedAnalysis,
    SetName,
    SitePart,
    ToldSet,
    digest,
    union,
)
from sitefit_policies.history.releases import Population, Release, data_of_sites
from sitefit_policies.history.sketches import buckets


def was_judged_alone(result: ScreenedAnalysis) -> bool:
    """Whether it has several sites, but its record is named after this site's snapshot alone."""
    release = result.release
    return len(release.sites) > 1 and release.data == data_of_sites([result.population.data])


def as_own_part(result: ScreenedAnalysis, new: ScreenedAnalysis) -> ScreenedAnalysis:
    """For a `new` analysis that is judged alone, only this site's snapshot tells results apart."""
    if result.release.data == new.release.data or not _is_same(result.population, new.population):
        return result
    return dataclasses.replace(result, release=replace(result.release, data=new.release.data))


def as_told_to_others(
    result: ScreenedAnalysis, new: ScreenedAnalysis, past: Sequence[ScreenedAnalysis]
) -> EarlierRelease:
    """This site's part of the result, under an id that the result's other sites also give it."""
    release, listed = result.release, list(result.listed_sets())
    places, told = _places(listed), earlier.sets_to_tell(listed, release, new.release)
    # The sets that are about all variables are the levels of a model's terms.
    levels = [place for place, (_, e) in zip(places, listed, strict=True) if e.about is None]
    part = SitePart(
        places=tuple(places[position] for position in told),
        levels=digest(levels, 8),
        is_on_same_rows=_is_same(result.population, new.population),
        stays_apart=_has_other_versions(result, past) or _has_a_constant(result),
    )
    return replace(
        earlier.as_told_to_others(result, new.release),
        id=digest([release.study, release.analysis, release.title], 32),
        data="",
        sets=tuple((replace(name, data=""), about) for name, about in told.values()),
        part=part,
    )


class _ToldPart(NamedTuple):
    site: str
    position: int  # in that site's list
    entry: EarlierRelease
    part: SitePart


class _Joined(NamedTuple):
    """Some sites' parts of one result, as one earlier result."""

    entry: EarlierRelease
    names: dict[str, SetName]  # by their places


class JoinedResults:
    """Every site works out the same from the same `lists`, which are by site id."""

    def __init__(self, lists: Mapping[str, Sequence[EarlierRelease]], new: Release) -> None:
        self._lists, self._new = lists, new
        by_result: dict[str, list[_ToldPart]] = defaultdict(list)
        for site, entries in lists.items():
            for position, entry in enumerate(entries):
                if entry.part:
                    by_result[entry.id].append(_ToldPart(site, position, entry, entry.part))
        rosters = {each.sites for entries in lists.values() for each in entries}
        self._rosters = [set(each) for each in rosters]
        self._joined: dict[tuple[str, int], list[_Joined]] = defaultdict(list)
        for parts in by_result.values():
            for group in self._groups(parts):
                joined = self._join(group)
                for each in group:
                    self._joined[each.site, each.position].append(joined)

    def list_of(self, site: str) -> list[EarlierRelease]:
        """That site's list, with the joined results in place of its parts."""
        found = []
        for position, entry in enumerate(self._lists[site]):
            found += [e.entry for e in self._joined[site, position]] if entry.part else [entry]
        return found

    def renamed(
        self, result: ScreenedAnalysis, site: str, position: int
    ) -> Iterator[ScreenedAnalysis]:
        """The `result` at that place of the site's list, as a part of each joined result."""
        if not (part := self._lists[site][position].part):
            return
        listed = list(result.listed_sets())
        own = dict(zip(_places(listed), listed, strict=True))
        for entry, names in self._joined[site, position]:
            yield dataclasses.replace(
                result,
                release=replace(result.release, id=entry.id, data=entry.data),
                renamed_sets={names[place]: own[place][1] for place in part.places},
            )

    def _groups(self, parts: Sequence[_ToldPart]) -> list[list[_ToldPart]]:
        """Each site's newest part together, and the smaller groups of this module's docstring."""
        newest: dict[str, _ToldPart] = {}
        smaller: dict[object, list[_ToldPart]] = defaultdict(list)
        for each in parts:
            is_newest = newest.setdefault(each.site, each) is each
            if each.part.stays_apart or not is_newest:
                smaller[each.site, each.position].append(each)
            else:
                in_studies = tuple(each.site in roster for roster in self._rosters)
                smaller[each.part.levels, in_studies].append(each)
        return [[*newest.values()], *smaller.values()] if len(smaller) > 1 else [*smaller.values()]

    def _join(self, group: Sequence[_ToldPart]) -> _Joined:
        first, entries = group[0].entry, [each.entry for each in group]
        key = digest([first.id, [(each.site, each.position) for each in group]], 32)
        is_on_same_data = {each.site for each in group} == {*self._new.sites} and all(
            each.part.is_on_same_rows for each in group
        )
        data = self._new.data if is_on_same_data else key

        by_place: dict[str, dict[str, ToldSet]] = defaultdict(dict)
        for each in group:
            for place, told in zip(each.part.places, each.entry.sets, strict=True):
                by_place[place][each.site] = told
        names, sets = {}, list[ToldSet]()
        for place, by_site in by_place.items():
            # A set that only some of the sites have must not pass for the same set of them all.
            of_sites = data if len(by_site) == len(group) else digest([key, [*by_site]], 32)
            names[place] = _joined_name([name for name, _ in by_site.values()], of_sites)
            sets += [(names[place], about) for about in {about for _, about in by_site.values()}]
        entry = replace(
            first,
            id=key,
            data=data,
            is_same_source=any(each.is_same_source for each in entries),
            is_out=all(each.is_out for each in entries),
            summed=union(each.summed for each in entries),
            read=union(each.read for each in entries),
            sets=earlier.each_once(sets),
            part=None,
        )
        return _Joined(entry, names)


def _joined_name(names: Sequence[SetName], data: str) -> SetName:
    """As a pooled plan would name the set, which counts a gap at any site as a gap."""
    definitions = [each.definition for each in names]
    return replace(
        names[0],
        gaps=union(each.gaps for each in names),
        definition=definitions[0] if len(set(definitions)) == 1 else digest(definitions, 16),
        data=data[:DATA_DIGITS],
    )


def _places(listed: Sequence[tuple[SetName, NamedSet]]) -> list[str]:
    """For each set, a name that does not depend on which values this site lacks.

    A table of `age` and `log(age)` lists two sets that look alike, and those go by their order.
    """
    looks = [
        digest(
            [name.kind, name.route.name, e.cell, e.term, e.about is None, sorted(e.about or ())], 12
        )
        for name, e in listed
    ]
    alike, seen, places = Counter(looks), Counter[str](), []
    for each in looks:
        seen[each] += 1
        places.append(f"{each} {seen[each]}/{alike[each]}")
    return places


def _is_same(one: Population, other: Population) -> bool:
    """Whether both are one state of a source, and give each variable's name the same values."""
    shared = one.digests.keys() & other.digests.keys()
    return one.data == other.data and all(one.digests[n] == other.digests[n] for n in shared)


def _has_other_versions(result: ScreenedAnalysis, past: Sequence[ScreenedAnalysis]) -> bool:
    def columns(each: ScreenedAnalysis) -> dict[str, str]:
        return {n: each.population.digests[n] for n in each.release.origins | each.release.reads}

    own = columns(result)
    others = map(columns, filter(was_judged_alone, past))
    return any(each.keys() == own.keys() and each != own for each in others)


def _has_a_constant(result: ScreenedAnalysis) -> bool:
    columns = result.sketch.columns if result.sketch else {}
    summed = (columns[origin] for origin in result.release.origins.values() if origin in columns)
    # All the rows of a column with one value are in one bucket of each table.
    return any((buckets.tables(each).max(axis=1) == buckets.size(each)).all() for each in summed)
