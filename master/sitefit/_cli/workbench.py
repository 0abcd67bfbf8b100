"""`sitefit workbench`."""

from typing import Annotated

import typer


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

    with shared_host():  # held open so that a trial starts at once
        from sitefit._workbench.server import serve

        serve(port, open_browser=not no_browser)
