"""The `sitefit-site` command. Each command imports what it needs, so that `--help` is quick."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from sitefit_admin.cli import audit, consortia, masters, operations, site, sources, studies, users
from sitefit_admin.cli.groups import Group
from sitefit_network.system import require_unix
from sitefit_terminal.commands import run_command, version_option

app = Group("Run a hospital's sitefit site, and decide what its data may be used for.")


@app.callback()
def _options(
    context: typer.Context,
    home: Annotated[
        Path, typer.Option(envvar="SITEFIT_SITE_HOME", metavar="DIR", help="The site's folder.")
    ] = Path("~/.sitefit-site"),
    version: Annotated[bool, version_option("sitefit-site")] = False,
) -> None:
    require_unix("A site")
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
    run_command(app)
