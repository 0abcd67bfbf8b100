"""Copies audit rows, as JSON, to the journal or syslog: each at least once, and in order."""

import socket
from pathlib import Path

from msgspec.structs import replace

from sitefit_console.store import Store, read_mark, write_mark
from sitefit_console.watch.search import select
from sitefit_gateway.audit.export import json_lines
from sitefit_gateway.audit.log import AuditLog
from sitefit_gateway.audit.rows import Row
from sitefit_gateway.storage.schema import audit
from sitefit_protocol.errors import SetupError

MARK = "stream"  # the last row that was sent
SOCKETS = {"journal": Path("/run/systemd/journal/socket"), "syslog": Path("/dev/log")}
_FRAMES = {
    "journal": "SYSLOG_IDENTIFIER=sitefit-audit\nPRIORITY=6\nMESSAGE={}\n",
    "syslog": "<134>sitefit-audit: {}",  # local0.info
}
_BATCH_ROWS = 250  # a second; journald drops what comes much faster
_LONGEST_TEXT = 2000  # log systems cut long lines, which would break the JSON
_SEND_SECONDS = 5


def send_new_rows(log: AuditLog, state: Store, kind: str, path: Path) -> None:
    """`kind` is journal or syslog, and `path` its socket. What fails is sent the next time."""
    sent = read_mark(state, MARK, 0)
    rows = select(log, _BATCH_ROWS, audit.c.seq > sent)
    if not rows:
        return
    try:
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as link:
            link.settimeout(_SEND_SECONDS)
            link.connect(str(path))
            for row, line in zip(rows, json_lines(map(_shortened, rows)), strict=True):
                link.send(_FRAMES[kind].format(line.rstrip()).encode())
                sent = row.seq
    except OSError as error:
        raise SetupError(
            f"Audit rows cannot be sent to {path}: {error.strerror or 'it is not reading'}.",
            "Start that service, or change `audit_stream` in site.toml.",
            code="audit-stream",
        ) from None
    finally:
        if sent >= rows[0].seq:
            with state.writing() as database:
                write_mark(database, MARK, sent)


def _shortened(row: Row) -> Row:
    long = [name for name in ("query", "detail") if len(getattr(row, name)) > _LONGEST_TEXT]
    return replace(row, **dict.fromkeys(long, "(too long: see the audit log)"))
