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
from sitefit_runtime.doors import streams_over
from sitefit_runtime.failures import Failure
from sitefit_runtime.frames import Buffer

T = TypeVar("T")
_SHORT_FRAME_BYTES = 64 * KIB


def raw(array: NDArray[Any]) -> memoryview:
    return np.ascontiguousarray(array).view(np.uint8).data


def returned(work: Callable[[], object]) -> bytes:
    """The result of `work`, or its failure, ready to send."""
    try:
        return pack(Returned(value=pack(work())))
    except Exception as error:
        return failed(error)


def failed(error: Exception) -> bytes:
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
    """Blocking. Raises EOFError when the worker has gone."""

    def __init__(self, channel: socket.socket) -> None:
        self._channel = channel

    def send(self, frame: Buffer) -> None:
        header = frames.header(len(frame))
        # A header that is sent by itself wakes the worker once for nothing. A column is not copied.
        for part in [header + frame] if len(frame) < _SHORT_FRAME_BYTES else [header, frame]:
            self._channel.sendall(part)

    def receive(self) -> NDArray[np.uint8]:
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
    """Raises EOFError or OSError when the child has gone."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader = reader
        self._writer = writer

    @classmethod
    async def over(cls, channel: socket.socket) -> "WorkerEnd":
        return cls(*await streams_over(channel))

    @property
    def is_open(self) -> bool:
        return not (self._reader.at_eof() or self._writer.is_closing())

    async def send(self, frame: Buffer) -> None:
        if self._writer.is_closing():
            raise EOFError
        self._writer.writelines([frames.header(len(frame)), frame])
        await self._writer.drain()

    async def receive(self) -> bytes:
        return await frames.read(self._reader, frames.ADMIN_FRAME_BYTES)

    async def result(self, kind: type[T]) -> T:
        answer = unpack(await self.receive(), Returned)
        if answer.failure:
            raise answer.failure.error()
        return unpack(answer.value, kind)

    def close(self) -> None:
        self._writer.transport.abort()
