"""How the sites agree on the earlier results that a new analysis is compared with.

Each worker sends the others a note that lists the results it has on record, and every worker merges
all the notes in the same way. No site's list is enough by itself, because a site that joined later
knows less of the past.

A note leaves out the older runs of a plan where `reruns` shows that they cannot matter. That proof
holds only if it holds at every site. If it fails at one, all sites send a second note with their
whole history. The master sees that extra round, and so learns that some site has removed or
corrected patients.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from msgspec.structs import replace

from sitefit_policies.history import earlier, judged_alone, reruns
from sitefit_policies.history.earlier import EarlierRelease, ScreenedAnalysis
from sitefit_policies.history.linking import LinkedRows
from sitefit_policies.scope import Scope
from sitefit_protocol.encoding import Record, pack, unpack


class _Note(Record, frozen=True):
    is_repeat: bool  # this very result is out already
    premise: str  # on which older runs are left out, or "" if none is
    earlier: list[EarlierRelease]  # newest first


class _NoteHeading(Record, frozen=True, forbid_unknown_fields=False):
    is_repeat: bool
    premise: str


class AgreedHistory(NamedTuple):
    is_repeat: bool  # this very result is out already at every site, so it is compared with none
    earlier: list[EarlierRelease]  # the same list at every site
    held: list[ScreenedAnalysis]  # this site's part of those, under the same ids and names


class SiteHistory:
    """One site's side of the agreement. `notes` are all sites' notes of one round, by site id."""

    def __init__(
        self,
        new: ScreenedAnalysis,
        past: Sequence[ScreenedAnalysis],
        unrecorded: Sequence[EarlierRelease],
        scope: Scope,
        minimum: int,
    ) -> None:
        """`past` is newest first, and `minimum` is that of the rule `difference`."""
        self._new, self._unrecorded, self._scope, self._minimum = new, unrecorded, scope, minimum
        if not scope.judges_sites_together:
            past = [judged_alone.as_own_part(each, new) for each in past]
        self._past = self._told = past

    @cached_property
    def linked(self) -> LinkedRows:
        return LinkedRows(self._new.population, [each.population for each in self._past])

    def note(self, *, is_repeat: bool) -> bytes:
        """A repeat is compared with nothing, so its note lists nothing."""
        if is_repeat:
            return pack(_Note(True, "", []))
        # Whether the proof holds shows in the rounds, and a follow-up could be aimed to ask that.
        if self._scope.limits_what_results_add_up_to and not self._scope.is_follow_up:
            found = reruns.shortened(self._new, self._past, self.linked, self._minimum)
            if found:
                return self._note_of(found.results, found.premise)
        return self.whole_note()

    def whole_note(self) -> bytes:
        return self._note_of(self._past, "")

    def must_be_told_whole(self, notes: Mapping[str, bytes]) -> bool:
        return len({unpack(note, _NoteHeading) for note in set(notes.values())}) > 1

    def agreed(self, notes: Mapping[str, bytes], own_site: str) -> AgreedHistory:
        read = {note: unpack(note, _Note) for note in dict.fromkeys(notes.values())}
        if all(each.is_repeat for each in read.values()):
            return AgreedHistory(True, [], [])
        lists = {site: read[note].earlier for site, note in notes.items()}
        joined = judged_alone.JoinedResults(lists, self._new.release)
        lists = {site: joined.list_of(site) for site in lists}
        out_at = {site: {each.id for each in own if each.is_out} for site, own in lists.items()}
        entries = [
            replace(each, is_out=all(each.id in out_at[s] for s in each.sites if s in out_at))
            for each in earlier.merged(lists.values())
        ]

        ids = {each.id for each in entries}
        held = [each for each in self._past if each.release.id in ids]
        for position, result in enumerate(self._told):
            held += joined.renamed(result, own_site, position)
        return AgreedHistory(False, entries, held)

    def _note_of(self, results: Sequence[ScreenedAnalysis], premise: str) -> bytes:
        new, self._told = self._new, results
        told = [
            judged_alone.as_told_to_others(each, new, self._past)
            if self._scope.judges_sites_together and judged_alone.was_judged_alone(each)
            else earlier.as_told_to_others(each, new.release)
            for each in results
        ]
        return pack(_Note(False, premise, [*told, *self._unrecorded]))
