"""Checks that what the worker returned is what the route declares, and notes it for the audit."""

import json
import math
import struct
from typing import TypeVar

import msgspec
from msgspec.structs import replace

from sitefit_gateway.audit.rows import Entry
from sitefit_policies.routes import Target
from sitefit_protocol.conversations import NewMessage, Thread
from sitefit_protocol.encoding import Versioned, pack, sha256, unpack
from sitefit_protocol.errors import ProtocolError
from sitefit_protocol.messages import (
    Closed,
    Hello,
    Opening,
    Reply,
    RoundRequest,
    Signed,
    StudyStatus,
    WireQuery,
)
from sitefit_protocol.refusals import Denied
from sitefit_protocol.sealed.messages import (
    PlanReply,
    PlanRequest,
    RunRequest,
    SealedConclusion,
    SealedOpening,
    SealedReply,
    SealedSum,
)
from sitefit_runtime.calls import AuditedConclusion, Forwarded

_Message = TypeVar("_Message", bound=SealedOpening | SealedReply | SealedSum | SealedConclusion)

_PLAIN: dict[str, type[Versioned]] = {
    "hello": Hello,
    "propose": StudyStatus,
    "status": StudyStatus,
    "retract": Closed,
    "message": Thread,
    "messages": Thread,
    "close": Closed,
}
_SEALED: dict[str, type[SealedOpening | SealedReply | SealedSum]] = {
    "open": SealedOpening,
    "round": SealedReply,
    "sum": SealedSum,
}
_DRAW_STEP = "draw"  # the one round that has neither a turn nor a conclusion
_MOST_QUERY_NUMBERS = 1_000  # of one array in an audit row; a larger one is recorded by its hash


def asked_for(target: Target, request: bytes) -> str:
    """A message's text, or what a sealed run is opened for, with any follow-up's definition."""
    try:
        if target.action == "message":
            return json.dumps({"text": unpack(request, NewMessage).text})
        if not (target.is_sealed and target.action == "open"):
            return ""
        kind: type[Versioned] = PlanRequest if target.is_whole_plan else RunRequest
        asked = msgspec.to_builtins(unpack(request, kind))
    except ProtocolError:
        raise Denied("malformed") from None
    return json.dumps({key: each for key, each in asked.items() if each and key != "version"})


def check_reply(target: Target, request: bytes, answer: Forwarded, entry: Entry) -> list[Entry]:
    """Every message type is closed, so nothing can ride along in an undeclared field.

    It fills in the request's `entry`. A reply in a plan's run may also carry conclusions, and each
    of those gets an entry of its own, which is returned.
    """
    if not target.is_sealed or target.action in _PLAIN:
        _check_readable(target, request, answer.body, entry)
        return []
    try:
        if target.is_whole_plan and target.action == "round":
            return _check_round_of_plan(target, answer, entry)
        _check_sealed(target, answer, entry)
    except ProtocolError:
        raise Denied("site-fault", "reply-shape") from None
    return []


def _check_readable(target: Target, request: bytes, reply: bytes, entry: Entry) -> None:
    try:
        if target.action in _PLAIN:
            unpack(reply, _PLAIN[target.action])
            return
        body = unpack(reply, Signed).body
        message = unpack(body, Opening) if target.action == "open" else unpack(body, Reply)
        expected_size = unpack(request, RoundRequest).size if isinstance(message, Reply) else 0
    except ProtocolError:
        raise Denied("site-fault", "reply-shape") from None
    if (message.study, message.run) != (target.study, target.run) or pack(message) != body:
        raise Denied("site-fault", "reply-shape")
    if isinstance(message, Reply):
        if (message.round, message.query.size) != (target.round, expected_size):
            raise Denied("bad-transcript", "reply-shape")
        entry.query = _readable(message.query)
        if message.share is None:
            entry.decision, entry.reason = "refused", message.rule
        else:
            entry.numbers = message.query.size


def _check_sealed(target: Target, answer: Forwarded, entry: Entry) -> None:
    """What is inside is for workers alone, so the row has the worker's word for it."""
    message = _message_in(unpack(answer.body, Signed), _SEALED[target.action], target)
    if answer.declined:
        entry.detail = json.dumps(json.loads(entry.detail) | {"declined": answer.declined})
    if isinstance(message, SealedOpening) and (date := message.snapshot_date):
        entry.detail = json.dumps(json.loads(entry.detail) | {"snapshot_date": date})
    if not isinstance(message, SealedReply):
        return
    if bool(message.release) != bool(answer.conclusions):
        raise Denied("site-fault", "reply-shape")
    entry.query = _sealed_query(_DRAW_STEP)
    for turn in answer.turns.values():
        entry.query, entry.numbers = _sealed_query(turn.step), turn.numbers
        _note_refusal(entry, turn.reason)
    for conclusion in answer.conclusions.values():
        _note_conclusion(entry, conclusion)


def _check_round_of_plan(target: Target, answer: Forwarded, entry: Entry) -> list[Entry]:
    whole = unpack(answer.body, PlanReply)
    reply = _message_in(whole.reply, SealedReply, target)
    if reply.release or whole.conclusions.keys() != answer.conclusions.keys():
        raise Denied("site-fault", "reply-shape")
    conclusions = []
    for name, signed in whole.conclusions.items():
        _message_in(signed, SealedConclusion, target)
        conclusions.append(replace(entry, requests=0))
        _note_conclusion(conclusions[-1], answer.conclusions[name])

    # A step that this site refuses gets no row of its own. The master would see that from the row
    # numbers in its receipts, and in a pooled plan it must not learn which site refused.
    more = {"analyses": msgspec.to_builtins(answer.turns)}
    entry.query = _sealed_query("plan", **more, **{"is_last": True} if answer.is_last else {})
    entry.numbers = sum(turn.numbers for turn in answer.turns.values())
    _note_refusal(entry, next((turn.reason for turn in answer.turns.values() if turn.reason), ""))
    return conclusions


def _message_in(signed: Signed, kind: type[_Message], target: Target) -> _Message:
    """It must be of the run and round that were asked for, and hold nothing else."""
    message = unpack(signed.body, kind)
    is_of_run = (message.study, message.run) == (target.study, target.run)
    is_of_round = getattr(message, "round", target.round) == target.round
    if not (is_of_run and is_of_round and pack(message) == signed.body):
        raise Denied("site-fault", "reply-shape")
    return message


def _note_conclusion(entry: Entry, conclusion: AuditedConclusion) -> None:
    entry.query, entry.detail = _sealed_query("conclusion"), conclusion.result
    _note_refusal(entry, conclusion.reason)


def _note_refusal(entry: Entry, rule: str) -> None:
    if rule:
        entry.decision, entry.reason = "refused", rule


def _sealed_query(step: str, **more: object) -> str:
    return json.dumps({"step": step, "sealed": True, **more}, separators=(",", ":"))


def _readable(query: WireQuery) -> str:
    arrays: dict[str, object] = {}
    for name, array in query.arrays.items():
        count = math.prod(array.shape)
        if count <= _MOST_QUERY_NUMBERS:
            values = struct.unpack(f"<{count}d", array.data)
            arrays[name] = [value if math.isfinite(value) else str(value) for value in values]
        else:
            arrays[name] = {"shape": array.shape, "sha256": sha256(array.data)}
    return json.dumps({"step": query.step, "arrays": arrays}, separators=(",", ":"))
