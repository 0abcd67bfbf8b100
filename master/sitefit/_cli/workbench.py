"""`sitefit workbench`."""

from contextlib import ExitStack, suppress
from typing import Annotated

import typer

from sitefit_protocol.errors import SetupError


def workbench(
    port: Annotated[
        int, typer.Option(min=0, max=65535, show_default=False, help="Default: any free port.")
    ] = 0,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the link.")] = False,
) -> None:
    """Define, recruit and run studies on a page that only this machine can open.

    Example: sitefit workbench --port 8700
    """
    from sitefit._lab.launcher import shared_host

    with ExitStack() as stack:
        # Held open so that a trial starts at once. Where there can be none, only trials fail.
        with suppress(SetupError):
            stack.enter_context(shared_host())
        from sitefit._workbench.server import serve

        serve(port, open_browser=not no_browser)
