"""`sitefit demo`."""

from pathlib import Path
from typing import Annotated

import typer


def demo(
    files: Annotated[
        Path | None, typer.Option(help="Only write the demo's study and data to this folder.")
    ] = None,
    serve: Annotated[
        bool, typer.Option("--serve", help="Leave sites and a hub up, and print their links.")
    ] = False,
) -> None:
    """Walk through a plan on four local sites with made-up patients.

    Example: sitefit demo
    """
    if files:
        from sitefit._lab.demo import write_files

        print(*write_files(files), sep="\n")
        return
    from sitefit._lab.launcher import shared_host

    with shared_host():  # it loads while this process does
        if serve:
            from sitefit._lab.demo_console import show
        else:
            from sitefit._lab.demo import show

        show()
