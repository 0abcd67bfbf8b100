"""Reads a form into memory. An upload holds patient rows, so it never goes to a temporary file."""

import math
from dataclasses import dataclass, field
from urllib.parse import parse_qsl

from aiohttp import BodyPartReader, web
from aiohttp.http_exceptions import HttpProcessingError

from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SetupError
from sitefit_protocol.limits import KIB, MIB

SMALL_BYTES = 64 * KIB
UPLOAD_BYTES = 256 * MIB
_MOST_FIELDS = 40_000  # six for each variable of the largest study
_LARGEST_NUMBER = 1e15


@dataclass(frozen=True)
class Upload:
    name: str
    content: bytes = field(repr=False)


@dataclass(frozen=True)
class Form:
    """A field that was not sent is empty."""

    fields: dict[str, str] = field(default_factory=dict, repr=False)
    files: dict[str, Upload] = field(default_factory=dict)

    def __getitem__(self, name: str) -> str:
        return self.exact(name).strip()

    def exact(self, name: str) -> str:
        return self.fields.get(name, "")

    def number(self, name: str, label: str) -> float | None:
        if not self[name]:
            return None
        try:
            value = float(self[name])
        except ValueError:
            value = math.nan
        if not abs(value) <= _LARGEST_NUMBER:
            raise SetupError(f"{label} is not a number in range.", "Write it like 1500 or 0.25.")
        return value

    def whole_number(self, name: str, label: str) -> int | None:
        value = self.number(name, label)
        if value is not None and not value.is_integer():
            raise SetupError(f"{label} is not a whole number.", "Write it like 1500.")
        return None if value is None else int(value)


async def read_form(request: web.Request, most_bytes: int) -> Form:
    if (request.content_length or 0) > most_bytes:
        raise _too_large(most_bytes)
    try:
        if request.content_type == "multipart/form-data":
            return await _multipart(request, most_bytes)
        body = bytearray()
        async for chunk in request.content.iter_any():
            body += chunk
            if len(body) > most_bytes:
                raise _too_large(most_bytes)
        return Form(dict(parse_qsl(body.decode(), True, max_num_fields=_MOST_FIELDS)))
    except (ValueError, RuntimeError, AssertionError, OSError, HttpProcessingError):
        raise SetupError(
            "The form could not be read.",
            "Go back, reload the page and try again.",
            code="bad-form",
        ) from None


async def _multipart(request: web.Request, most_bytes: int) -> Form:
    form, room, parts = Form(), most_bytes, 0
    async for part in await request.multipart():
        parts += 1
        if not isinstance(part, BodyPartReader) or not part.name or parts > _MOST_FIELDS:
            raise ValueError
        content = bytearray()
        while chunk := await part.read_chunk(256 * KIB):
            content += chunk
            if len(content) > room:
                raise _too_large(most_bytes)
        room -= len(content)
        if part.filename is None:
            form.fields[part.name] = content.decode()
        elif part.filename:  # a file field that was left empty has no name
            name = printable(part.filename.replace("\\", "/").rpartition("/")[2])
            form.files[part.name] = Upload(name[-200:], bytes(content))
    return form


def _too_large(most_bytes: int) -> SetupError:
    if most_bytes == UPLOAD_BYTES:
        cause = f"An upload may have up to {UPLOAD_BYTES // MIB} MiB."
        step = "Ask IT to put the file on the site's machine, and add it by its path."
    else:
        cause, step = "That is more than this form can hold.", "Go back and check what you gave."
    return SetupError(cause, step, code="too-large")
