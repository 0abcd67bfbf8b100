"""The `sitefit` command. Each command imports what it needs, so that `--help` is quick."""

from typing import Annotated

import typer

from sitefit._cli import consortium, counting, demo, fitting, studies, workbench
from sitefit_terminal.commands import STYLE, run_command, version_option

app = typer.Typer(
    help="Fit one statistical model across hospitals without sharing patient rows.\n\n"
    "Start with: sitefit demo",
    **STYLE,
)
for _command in (
    demo.demo,
    workbench.workbench,
    studies.init,
    studies.card,
    studies.methods,
    studies.new,
    fitting.dry_run,
    studies.invite,
    studies.add_site,
    studies.remove_site,
    studies.amend,
    studies.propose,
    studies.retract,
    studies.status,
    studies.message,
    counting.count,
    fitting.check,
    fitting.run,
    fitting.report,
):
    app.command()(_command)
app.add_typer(consortium.app, name="consortium")


@app.command("for-r", hidden=True)
def _for_r() -> None:
    """Answer one request of the R package, from standard input.

    Example: sitefit for-r, as the package starts it
    """
    from sitefit._r.channel import answer_one

    answer_one()


@app.callback()
def _options(version: Annotated[bool, version_option("sitefit")] = False) -> None:
    pass


def main() -> None:
    run_command(app)
