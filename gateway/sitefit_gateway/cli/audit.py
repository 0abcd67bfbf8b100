"""`sitefit-site audit`."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from sitefit_gateway.cli.common import group, say, steward_of
from sitefit_policies.home import read_file

app = group("Read and check the audit log.")


class Format(StrEnum):
    jsonl = "jsonl"
    csv = "csv"


@app.command()
def tail(
    context: typer.Context,
    rows: Annotated[int, typer.Option("--rows", "-n", min=1, max=100_000)] = 20,
) -> None:
    """Show the latest rows."""
    from sitefit_gateway.audit.export import text_table

    with steward_of(context, needs_worker=False) as steward:
        print(text_table(steward.log.tail(rows)))


@app.command()
def verify(
    context: typer.Context,
    receipts: Annotated[
        list[Path] | None, typer.Option(help="A master's receipts, or a result that it saved.")
    ] = None,
) -> None:
    """Check the whole chain, and name any row that was edited, removed or moved.

    Example: sitefit-site audit verify --receipts result.json
    """
    from sitefit_gateway.setup import site_card
    from sitefit_protocol.receipts import receipts_for

    with steward_of(context) as steward:
        card = site_card(steward.home)
        held = [each for path in receipts or () for each in receipts_for(card, read_file(path))]
        checked = steward.verify_audit(held)
    for problem in checked.problems:
        say(problem)
    if checked.problems:
        raise typer.Exit(1)
    say(
        f"The chain is intact. Rows: {checked.rows:,}. Signed checkpoints: "
        f"{checked.checkpoints:,}. Receipts matched: {len(held):,}."
    )


@app.command()
def export(
    context: typer.Context, form: Annotated[Format, typer.Option("--format")] = Format.jsonl
) -> None:
    """Print every row.

    Example: sitefit-site audit export --format csv > audit.csv
    """
    from sitefit_gateway.audit.export import csv_lines, json_lines

    with steward_of(context, needs_worker=False) as steward:
        steward.note("audit.export", format=form.value)
        lines = csv_lines if form is Format.csv else json_lines
        sys.stdout.writelines(lines(steward.log.rows()))
