"""The `sitefit` command. Each command imports what it needs, so that `--help` is quick."""

import io
import sys
from typing import Annotated

import typer

from sitefit._cli import consortium, demo, fitting, studies, workbench
from sitefit_protocol.text import failure_text
from sitefit_protocol.version import VERSION

app = typer.Typer(
    help="Fit one statistical model across hospitals without sharing patient rows.\n\n"
    "Start with: sitefit demo",
    context_settings={"help_option_names": ["-h", "--help"]},
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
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
    fitting.check,
    fitting.run,
    fitting.report,
):
    app.command()(_command)
app.add_typer(consortium.app, name="consortium")


def _print_version(is_asked: bool) -> None:
    if is_asked:
        print(f"sitefit {VERSION}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Show the version and exit."
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may be beyond the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except Exception as error:
        sys.exit(f"Error: {failure_text(error)}")
