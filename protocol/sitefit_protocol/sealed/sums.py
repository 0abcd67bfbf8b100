"""All sites' turns in a round, taken together.

Among a few sites, each does this for itself. Among many, that would move every reply to every site.
So one of them, the *adder*, does it, and seals what it finds for the others. The module
`draw` says which site that is.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated

import msgspec
from msgspec.structs import replace

from sitefit_protocol import arrays, masks
from sitefit_protocol.encoding import Record, canonical, pack, sha256, unpack
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.messages import WireQuery
from sitefit_protocol.sealed.messages import Objection, Turn


class Together(Record, frozen=True, kw_only=True):
    turn: Turn  # with the total for a share, all the objections, and the rule that said "too far"
    stopped_by: int  # the position of the first site to object, or else of the one with that rule
    notes: tuple[bytes, ...]  # of each site


class _Notes(Record, frozen=True):
    """What a Together has beside its turn. Its length does not show who stopped the round."""

    stopped_by: Annotated[bytes, msgspec.Meta(min_length=2, max_length=2)]
    distinct: tuple[bytes, ...]
    of_site: bytes  # a place among those


def together(turns: Sequence[Turn], query: WireQuery, *, is_pooled: bool) -> Together:
    """`query` is the one that this site derived."""
    objecting = [position for position, turn in enumerate(turns) if turn.objections]
    if not (objecting or all(arrays.agree(query, turn.query) for turn in turns)):
        raise another_query()
    refusing = [(turn.too_far, position) for position, turn in enumerate(turns) if turn.too_far]
    # Under `pooled`, not even the choice among rules may follow the sites' order.
    rule, refuser = (sorted(refusing) if is_pooled else refusing)[0] if refusing else ("", 0)
    shares = [turn.share for turn in turns if turn.share is not None]
    snapshots = [turn.snapshot for turn in turns]
    turn = Turn(
        query=query,
        share=masks.added(shares) if len(shares) == len(turns) else None,
        too_far=rule,
        objections=_ranked(turn.objections for turn in turns),
        snapshot=sha256(canonical(snapshots))[:32] if any(snapshots) else "",
    )
    notes = tuple(each.note for each in turns)
    return Together(turn=turn, stopped_by=(*objecting, refuser)[0], notes=notes)


def as_one_turn(found: Together) -> Turn:
    """For the adder to seal. Sites often have the same to say, and that is said once."""
    distinct = {note: place for place, note in enumerate(dict.fromkeys(found.notes))}
    of_site = bytes(distinct[note] for note in found.notes)
    notes = _Notes(found.stopped_by.to_bytes(2), tuple(distinct), of_site)
    return replace(found.turn, note=pack(notes))


def from_adder(turn: Turn, own: Turn, position: int, sites: int) -> Together:
    """A site cannot check the total. It does check all that its own turn implies."""
    notes = unpack(turn.note, _Notes)
    stopped_by = int.from_bytes(notes.stopped_by)
    is_whole = len(notes.of_site) == sites > stopped_by and max(notes.of_site) < len(notes.distinct)
    if not (
        is_whole
        and notes.distinct[notes.of_site[position]] == own.note
        and (turn.objections or not own.objections)
        and (turn.share is None or own.share is not None)
    ):
        raise ProtocolError("The sum leaves out this site's turn.", code="wrong-sum")
    if not (turn.objections or arrays.agree(own.query, turn.query)):
        raise another_query()
    every = tuple(notes.distinct[place] for place in notes.of_site)
    return Together(turn=replace(turn, note=b""), stopped_by=stopped_by, notes=every)


def require_same_layout(turns: Mapping[str, Turn], own: Mapping[str, Turn]) -> None:
    """The shares of a plan's analyses are masked end to end, so the masks cancel only then."""
    theirs, ours = ([(name, e.query.size) for name, e in each.items()] for each in (turns, own))
    if theirs != ours:
        raise another_query()


def another_query() -> ProtocolError:
    return ProtocolError("A site answered a different query.", code="wrong-query")


def _ranked(by_site: Iterable[Sequence[Objection]]) -> tuple[Objection, ...]:
    """Each site's first comes first, in an order that does not follow the sites'."""
    ranked = sorted((rank, each) for own in by_site for rank, each in enumerate(own))
    return tuple(dict.fromkeys(each for _, each in ranked))
