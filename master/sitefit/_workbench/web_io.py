"""Reading a request's form or files, and answering with a page or a download."""

import re
from collections.abc import AsyncIterator
from typing import Any
from urllib.parse import parse_qsl

from aiohttp import BodyPartReader, web
from markupsafe import Markup

from sitefit._documents.rendering import environment
from sitefit._shown.snapshots import Snapshots
from sitefit._workbench import wording
from sitefit_methods.registry import wording_of
from sitefit_protocol import limits
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import SetupError

FORM_BYTES = 8 * limits.MIB
_CHUNK_BYTES = 256 * limits.KIB
_TEMPLATES = environment(__package__, wording=wording.CONTROLS)
_MESSAGE = _TEMPLATES.filters["message"]
_TEMPLATES.filters |= {
    "visible": lambda text: "\n".join(map(printable, text.splitlines())),
    "cause": lambda error: Markup("<br>").join(map(_MESSAGE, wording.cause_lines(error))),
    "next_step": lambda error: _MESSAGE(wording.next_step(error)),
}
_TEMPLATES.globals["wording_of"] = wording_of
_TEMPLATES.globals["snapshots_of"] = Snapshots.of


async def form_of(request: web.Request) -> dict[str, str]:
    return dict(parse_qsl((await request.read()).decode(errors="replace"), keep_blank_values=True))


async def uploads(
    request: web.Request, most_bytes: int, form: dict[str, str] | None = None
) -> AsyncIterator[tuple[str, bytes]]:
    """Each file's name and content, cut off just past `most_bytes` for its parser to refuse.

    Other fields go into `form`. aiohttp's own `post()` would put the files on disk.
    """
    try:
        async for part in await request.multipart():
            if not isinstance(part, BodyPartReader):
                continue
            content, most = bytearray(), most_bytes if part.filename else FORM_BYTES
            while len(content) <= most and not part.at_eof():
                content += await part.read_chunk(_CHUNK_BYTES)
            if part.filename:
                yield part.filename, bytes(content)
            elif form is not None and part.name:
                form[part.name] = content.decode(errors="replace")
    except (AssertionError, KeyError, ValueError):
        raise SetupError("The upload cannot be read.", "Choose the file again.") from None


def page(template: str, *, status: int = 200, **values: Any) -> web.Response:
    html = _TEMPLATES.get_template(template).render(**values).encode(errors="replace")
    return web.Response(body=html, status=status, content_type="text/html", charset="utf-8")


def go_to(path: str) -> web.Response:
    return web.Response(status=303, headers={"Location": path})


def download(name: str, content: bytes, media_type: str) -> web.Response:
    safe_name = re.sub(r"[^A-Za-z0-9._]+", "-", name)
    return web.Response(
        body=content,
        content_type=media_type,
        charset="utf-8" if media_type.startswith("text/") else None,
        headers={"Content-Disposition": f'attachment; filename="{safe_name}"'},
    )
