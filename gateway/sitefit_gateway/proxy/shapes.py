"""Checks that what the worker returned is what the route declares, and notes it for the audit."""

import json
import math
import struct

import msgspec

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
from sitefit_protocol.sealed.messages import RunRequest, SealedOpening, SealedReply, SealedSum
from sitefit_runtime.calls import Forwarded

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
_MOST_QUERY_NUMBERS = 1_000  # of one array in an audit row; a larger one is recorded by its hash


def asked_for(target: Target, request: bytes) -> str:
    """A message's text, or which analysis a sealed run is opened for, which may be a follow-up."""
    try:
        if target.action == "message":
            return json.dumps({"text": unpack(request, NewMessage).text})
        if not (target.is_sealed and target.action == "open"):
            return ""
        asked = msgspec.to_builtins(unpack(request, RunRequest))
    except ProtocolError:
        raise Denied("malformed") from None
    return json.dumps({key: each for key, each in asked.items() if each and key != "version"})


def check_reply(target: Target, request: bytes, answer: Forwarded, entry: Entry) -> None:
    """Every message type is closed, so nothing can ride along in an undeclared field."""
    reply = answer.body
    if target.is_sealed and target.action not in _PLAIN:
        _check_sealed(target, answer, entry)
        return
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
    message: SealedOpening | SealedReply | SealedSum
    try:
        body = unpack(answer.body, Signed).body
        message = unpack(body, _SEALED[target.action])
    except ProtocolError:
        raise Denied("site-fault", "reply-shape") from None
    if (message.study, message.run) != (target.study, target.run) or pack(message) != body:
        raise Denied("site-fault", "reply-shape")
    if isinstance(message, SealedSum) and message.round != target.round:
        raise Denied("site-fault", "reply-shape")
    if isinstance(message, SealedReply):
        if message.round != target.round or bool(message.release) != bool(answer.result):
            raise Denied("site-fault", "reply-shape")
        entry.query = json.dumps({"step": answer.step, "sealed": True}, separators=(",", ":"))
        entry.numbers, entry.detail = answer.numbers, answer.result
        if answer.reason:
            entry.decision, entry.reason = "refused", answer.reason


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
