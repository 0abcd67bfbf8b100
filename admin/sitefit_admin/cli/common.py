"""What the site's commands share."""

import os
import tomllib
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

from sitefit_protocol.encoding import decode_text, printable
from sitefit_protocol.errors import SetupError
from sitefit_runtime.files import read_file
from sitefit_runtime.home import SiteHome

if TYPE_CHECKING:
    from sitefit_console.steward import Steward


def say(text: str = "") -> None:
    """One line, in which outside text cannot steer the terminal."""
    print(printable(text))


def home_of(context: typer.Context) -> SiteHome:
    return SiteHome(context.obj)


def operator() -> str:
    """Who is at the keyboard, for the audit log."""
    import pwd  # not before the command can say that a site needs Linux

    try:
        user = pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        user = str(os.getuid())
    behind = os.environ.get("SUDO_USER", user)
    return f"shell:{user}" if behind == user else f"shell:{behind} as {user}"


@contextmanager
def steward_of(context: typer.Context, *, needs_worker: bool = True) -> Iterator["Steward"]:
    from sitefit_admin.supervisor import worker_running
    from sitefit_console.steward import Steward
    from sitefit_gateway.audit.log import AuditLog
    from sitefit_gateway.storage.database import Database

    home = home_of(context)
    with closing(Database(home)) as database, ExitStack() as stack:
        if needs_worker:
            stack.enter_context(worker_running(home))
        yield Steward(home, AuditLog(home, database), operator())


def read_toml(path: Path | None) -> dict[str, Any]:
    try:
        return tomllib.loads(decode_text(read_file(path))) if path else {}
    except (ValueError, RecursionError) as error:
        raise SetupError(f"{path} is not valid TOML: {error}.", "Correct it.") from None
