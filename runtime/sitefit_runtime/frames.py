"""Length-prefixed frames, for a site's sockets and pipes."""

import struct
from typing import Protocol

from sitefit_protocol import limits
from sitefit_protocol.errors import ProtocolError

Buffer = bytes | memoryview

_LENGTH = struct.Struct("!Q")
HEADER_BYTES = _LENGTH.size
RUN_FRAME_BYTES = limits.ROUND_BYTES + limits.MIB
ADMIN_FRAME_BYTES = 1024 * limits.MIB  # holds an uploaded file


class Reader(Protocol):
    async def readexactly(self, n: int) -> bytes: ...


def header(size: int) -> bytes:
    return _LENGTH.pack(size)


def size_from(header_bytes: bytes, limit: int) -> int:
    size: int = _LENGTH.unpack(header_bytes)[0]
    if size > limit:
        raise ProtocolError("A message is over its size limit.", code="too-large")
    return size


async def read(reader: Reader, limit: int) -> bytes:
    return await reader.readexactly(size_from(await reader.readexactly(HEADER_BYTES), limit))
