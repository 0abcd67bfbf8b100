"""Checks that what the worker returned is what the route declares, and notes it for the audit."""

import json
import math
import struct

from sitefit_gateway.audit.rows import Entry
from sitefit_policies.routes import Target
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

_PLAIN: dict[str, type[Versioned]] = {
    "hello": Hello,
    "propose": StudyStatus,
    "status": StudyStatus,
    "retract": Closed,
    "close": Closed,
}
_MOST_QUERY_NUMBERS = 1_000  # of one array in an audit row; a larger one is recorded by its hash


def check_reply(target: Target, request: bytes, reply: bytes, entry: Entry) -> None:
    """Every message type is closed, so nothing can ride along in an undeclared field."""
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
