"""What an audit row holds, and how it is hashed. Nothing in it comes from a patient's row."""

from datetime import UTC, datetime

import msgspec

from sitefit_protocol.encoding import canonical, sha256


class Entry(msgspec.Struct, kw_only=True):
    """An event. A request's `action` is a route's; an administrative act's has a dot in it.

    A request is `allowed`, `denied` by the gateway, `refused` by the worker, or has `failed`.
    An act is `requested` before it happens, and then `done` or `failed`.
    """

    action: str = "request"
    actor: str = ""  # a master's key id, or who acted
    actor_name: str = ""
    address: str = ""
    study: str = ""
    run: str = ""
    round: int = 0
    decision: str = ""
    reason: str = ""
    detail: str = ""
    query: str = ""
    numbers: int = 0  # in the share that left
    reply_bytes: int = 0
    reply_hash: str = ""
    micros: int = 0  # from the request's arrival until its reply was ready
    requests: int = 1  # more for a row that sums up a flood; 0 for a conclusion in a plan's run


class Row(Entry, kw_only=True):
    seq: int
    version: int = 1
    at: int  # microseconds since 1970, UTC
    previous_hash: str
    row_hash: str = ""

    @property
    def time(self) -> datetime:
        return datetime.fromtimestamp(self.at / 1e6, UTC)

    def computed_hash(self) -> str:
        fields = msgspec.structs.asdict(self)
        del fields["row_hash"]
        return sha256(canonical(fields))


def checkpoint_text(seq: int, row_hash: str) -> bytes:
    return f"{seq}:{row_hash}".encode()
