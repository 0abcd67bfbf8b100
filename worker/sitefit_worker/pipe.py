"""Frames between the worker and a child. Columns travel raw, so that neither side copies them."""

import asyncio
import socket
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from sitefit_protocol.encoding import pack, unpack
from sitefit_protocol.errors import SitefitError, SiteUnavailable, fault_location
from sitefit_protocol.limits import KIB
from sitefit_runtime import frames
from sitefit_runtime.calls import Returned
from sitefit_runtime.failures import Failure
from sitefit_runtime.frames import Buffer
from sitefit_runtime.worker_sockets import streams_over

T = TypeVar("T")
_SHORT_FRAME_BYTES = 64 * KIB


def raw(array: NDArray[Any]) -> memoryview:
    """Returns an array's bytes, without copying them where that is possible."""
    return np.ascontiguousarray(array).view(np.uint8).data


def returned(work: Callable[[], object]) -> bytes:
    """Calls `work`, and returns its result or its error as a message that is ready to send."""
    try:
        return pack(Returned(value=pack(work())))
    except Exception as error:
        return failed(error)


def failed(error: Exception) -> bytes:
    """Returns the message for an error.

    An unexpected one loses its text, which could quote a row.
    """
    if isinstance(error, MemoryError):
        error = SiteUnavailable(
            "The work passed its memory cap.",
            "Raise it under [limits] in site.toml.",
            code="memory-cap",
        )
    elif not isinstance(error, SitefitError):
        error = SiteUnavailable(
            f"sitefit failed ({fault_location(error)}).",
            "Check the disk with `sitefit-site doctor`; if all is well, report this.",
            code="site-fault",
        )
    return pack(Returned(failure=Failure.of(error)))


class ChildEnd:
    """The child's end of the socket. It blocks, and raises EOFError when the worker has gone."""

    def __init__(self, channel: socket.socket) -> None:
        self._channel = channel

    def send(self, frame: Buffer) -> None:
        """Sends one message."""
        header = frames.header(len(frame))
        # A header that is sent by itself wakes the worker once for nothing. A column is not copied.
        for part in [header + frame] if len(frame) < _SHORT_FRAME_BYTES else [header, frame]:
            self._channel.sendall(part)

    def receive(self) -> NDArray[np.uint8]:
        """Waits for the next message, and returns its bytes."""
        header = self._exactly(frames.HEADER_BYTES).tobytes()
        return self._exactly(frames.size_from(header, frames.ADMIN_FRAME_BYTES))

    def _exactly(self, size: int) -> NDArray[np.uint8]:
        buffer = np.empty(size, dtype=np.uint8)
        rest = buffer.data
        while len(rest):
            if not (count := self._channel.recv_into(rest)):
                raise EOFError
            rest = rest[count:]
        return buffer


class WorkerEnd:
    """The worker's end of the socket. It raises EOFError or OSError when the child has gone."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    @classmethod
    async def over(cls, channel: socket.socket) -> "WorkerEnd":
        """Returns the end that uses this connected socket."""
        return cls(*await streams_over(channel))

    @property
    def is_open(self) -> bool:
        """Whether the child still has its end open."""
        return not (self._reader.at_eof() or self._writer.is_closing())

    async def send(self, frame: Buffer) -> None:
        """Sends one message."""
        if self._writer.is_closing():
            raise EOFError
        self._writer.writelines([frames.header(len(frame)), frame])
        await self._writer.drain()

    async def receive(self) -> bytes:
        """Waits for the next message, and returns its bytes."""
        return await frames.read(self._reader, frames.ADMIN_FRAME_BYTES)

    async def result(self, kind: type[T]) -> T:
        """Returns the child's answer as a `kind`, or raises the error that the child sent."""
        answer = unpack(await self.receive(), Returned)
        if answer.failure:
            raise answer.failure.error()
        return unpack(answer.value, kind)

    def close(self) -> None:
        """Closes the socket at once."""
        self._writer.transport.abort()
