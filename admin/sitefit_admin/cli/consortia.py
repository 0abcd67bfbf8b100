"""`sitefit-site consortium`."""

from pathlib import Path
from typing import Annotated

import typer

from sitefit_admin.cli.common import say, steward_of
from sitefit_admin.cli.groups import Group
from sitefit_protocol.rosters import parse_roster
from sitefit_protocol.text import aligned
from sitefit_runtime.calls import RosterRecord
from sitefit_runtime.files import read_file

app = Group("The partners that this site trusts in pooled plans.")


@app.command()
def add(
    context: typer.Context, roster: Annotated[Path, typer.Argument(help="The roster's file.")]
) -> None:
    """Take in a consortium's roster. Nothing is trusted until it is confirmed.

    Example: sitefit-site consortium add roster.json
    """
    parsed = parse_roster(read_file(roster))
    with steward_of(context) as steward:
        record = steward.add_roster(parsed)
    _show(record)
    if not record.confirmed_at:
        say("Get the fingerprint from another member's steward, not from whoever sent this file.")
        say('Then: sitefit-site consortium confirm "FINGERPRINT"')


@app.command()
def confirm(
    context: typer.Context,
    fingerprint: Annotated[list[str], typer.Argument(help="The one that the members agreed.")],
) -> None:
    """Trust a roster's members not to tamper. It replaces any earlier roster of that name.

    Example: sitefit-site consortium confirm 3fa9 c1d0 77b2 ...
    """
    with steward_of(context) as steward:
        _show(steward.confirm_roster("".join(fingerprint)))


@app.command("list")
def list_rosters(context: typer.Context) -> None:
    """List the rosters and their members."""
    with steward_of(context) as steward:
        records = steward.rosters()
    for record in records:
        _show(record)
    if not records:
        say("No consortium yet. Use `sitefit-site consortium add`.")


@app.command()
def leave(
    context: typer.Context, name: Annotated[str, typer.Argument(help="Its name or fingerprint.")]
) -> None:
    """Remove a roster. Its pooled plans stop at once, mid-run too.

    Example: sitefit-site consortium leave "Bladder group"
    """
    with steward_of(context) as steward:
        say(f"Left {steward.leave_roster(name).name}.")


def _show(record: RosterRecord) -> None:
    roster = record.roster
    state = f"confirmed by {record.confirmed_by}" if record.confirmed_at else "not confirmed"
    say(f"{roster.name}: {state}. Fingerprint: {roster.fingerprint}")
    print(aligned(["", member.name, member.fingerprint] for member in roster.members))
