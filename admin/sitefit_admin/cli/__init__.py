"""The `sitefit-site` command. Each command imports what it needs, so that `--help` is quick."""

import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from sitefit_admin.cli import audit, consortia, masters, operations, site, sources, studies, users
from sitefit_admin.cli.groups import Group
from sitefit_protocol.text import failure_text
from sitefit_protocol.version import VERSION

app = Group("Run a hospital's sitefit site, and decide what its data may be used for.")


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"sitefit-site {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    context: typer.Context,
    home: Annotated[
        Path, typer.Option(envvar="SITEFIT_SITE_HOME", metavar="DIR", help="The site's folder.")
    ] = Path("~/.sitefit-site"),
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    context.obj = home.expanduser()


_COMMANDS: tuple[Callable[..., None], ...] = (site.init, site.serve, site.card, site.policy)
for _command in _COMMANDS + operations.COMMANDS:
    app.command()(_command)
app.add_typer(masters.app, name="master")
app.add_typer(consortia.app, name="consortium")
app.add_typer(sources.app, name="source")
app.add_typer(studies.app, name="study")
app.add_typer(users.app, name="user")
app.add_typer(audit.app, name="audit")


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may be beyond the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except Exception as error:
        sys.exit(f"Error: {failure_text(error)}")
