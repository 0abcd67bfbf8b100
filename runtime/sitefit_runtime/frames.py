"""How messages are delimited on a site's sockets.

A frame is an 8-byte length and then the bytes.
"""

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
    """A stream that frames can be read from, such as asyncio's StreamReader."""

    async def readexactly(self, n: int) -> bytes:
        """Returns the next `n` bytes. Raises EOFError if the stream ends first."""


def header(size: int) -> bytes:
    """Returns the bytes that go in front of a message of `size` bytes."""
    return _LENGTH.pack(size)


def size_from(header_bytes: bytes, limit: int) -> int:
    """Returns the size that a frame's header states. Raises ProtocolError if it is over `limit`."""
    size: int = _LENGTH.unpack(header_bytes)[0]
    if size > limit:
        raise ProtocolError("A message is over its size limit.", code="too-large")
    return size


async def read(reader: Reader, limit: int) -> bytes:
    """Returns the next frame's message. Raises ProtocolError if it is over `limit` bytes."""
    return await reader.readexactly(size_from(await reader.readexactly(HEADER_BYTES), limit))
