"""The investigator's own file, and trials on it. The workbench holds both in memory only."""

import asyncio
import os
from collections.abc import Mapping
from dataclasses import dataclass

from sitefit._lab.dry_run import as_source
from sitefit._results import Results
from sitefit._workbench.builder.draft import Draft
from sitefit_protocol import limits
from sitefit_protocol.errors import SetupError, SitefitError
from sitefit_protocol.sources import Source
from sitefit_protocol.text import settings_from
from sitefit_sources.own_file import OwnFile, read_own

UPLOAD_BYTES = 256 * limits.MIB


@dataclass(frozen=True)
class Trial:
    draft: Draft  # as it then stood
    waived: list[str]
    results: Results | None = None
    error: SitefitError | None = None


async def read(form: Mapping[str, str], name: str, content: bytes) -> OwnFile:
    """The file at the form's `path` if it gives one, and else the upload."""
    settings = settings_from(filter(str.strip, form.get("settings", "").splitlines()))
    if path := form.get("path", "").strip().strip('"'):  # Windows copies a path in quotes
        is_at_home = path[:2] in ("~/", f"~{os.sep}")
        source = as_source("", os.path.expanduser(path) if is_at_home else path, settings)
    elif len(content) > UPLOAD_BYTES:
        raise too_large()
    else:
        source = Source(location=name, settings=settings, content=content)
    return await asyncio.to_thread(read_own, source)


def too_large() -> SetupError:
    return SetupError(
        f"The file is larger than {UPLOAD_BYTES // limits.MIB} MiB.",
        "Give its path under “More ways to read a file”, or use a part of it.",
    )
