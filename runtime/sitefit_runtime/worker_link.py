"""How the gateway and the steward's tools send a call to the worker, and read its answer."""

import asyncio
from pathlib import Path
from typing import TypeVar

from sitefit_protocol.encoding import pack, unpack
from sitefit_protocol.errors import SetupError, SiteUnavailable
from sitefit_runtime import frames, worker_sockets
from sitefit_runtime.calls import Call, Returned

R = TypeVar("R")

_MOST_IDLE_CONNECTIONS = 64


def call_worker(path: Path, call: Call[R], seconds: float) -> R:
    """Sends `call` to the socket at `path`, waits up to `seconds`, and returns the answer.

    Raises the error that the worker raised, SiteUnavailable if the worker does not answer, and
    SetupError if the call is too large to send.
    """
    request = pack(call)
    if len(request) > frames.ADMIN_FRAME_BYTES:
        raise SetupError("The upload is over 1 GiB.", "Add the file by its path instead.")
    try:
        with worker_sockets.connect(path, seconds) as link:
            link.sendall(frames.header(len(request)))
            link.sendall(request)
            with link.makefile("rb") as answer:
                if len(header := answer.read(frames.HEADER_BYTES)) < frames.HEADER_BYTES:
                    raise ConnectionResetError
                return _result(
                    call, answer.read(frames.size_from(header, frames.ADMIN_FRAME_BYTES))
                )
    except OSError:
        raise _worker_down() from None


class WorkerLink:
    """The gateway's way to the worker. It keeps connections open, and makes many calls at once."""

    def __init__(self, path: Path, seconds: float) -> None:
        self._path = path
        self._seconds = seconds
        self._idle: list[tuple[asyncio.StreamReader, asyncio.StreamWriter]] = []

    async def call(self, call: Call[R]) -> R:
        """Returns the worker's answer to `call`.

        Raises the error that the worker raised, or SiteUnavailable if it does not answer in time.
        """
        request = pack(call)
        writer = None
        try:
            async with asyncio.timeout(self._seconds):
                reader, writer = await self._connection()
                writer.writelines([frames.header(len(request)), request])
                answer = await frames.read(reader, frames.RUN_FRAME_BYTES)
            if len(self._idle) < _MOST_IDLE_CONNECTIONS:
                self._idle.append((reader, writer))
                writer = None
        except (OSError, EOFError):
            raise _worker_down() from None
        finally:
            if writer is not None:
                writer.close()
        return _result(call, answer)

    def close(self) -> None:
        """Closes the connections that are not in use."""
        while self._idle:
            self._idle.pop()[1].close()

    async def _connection(self) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        while self._idle:
            reader, writer = self._idle.pop()
            if not (reader.at_eof() or writer.is_closing()):
                return reader, writer
            writer.close()
        return await worker_sockets.open_streams(self._path)


def _result(call: Call[R], frame: bytes) -> R:
    returned = unpack(frame, Returned)
    if returned.failure:
        raise returned.failure.error()
    result: R = unpack(returned.value, call.answer_type())
    return result


def _worker_down() -> SiteUnavailable:
    return SiteUnavailable(
        "The site's worker is not answering.",
        "Start the site, or run `sitefit-site doctor`.",
        code="worker-down",
    )
