"""`sitefit-site consortium`."""

from pathlib import Path
from typing import Annotated

import typer

from sitefit_admin.cli.common import say, steward_of
from sitefit_admin.cli.groups import Group
from sitefit_protocol.cards import MasterCard
from sitefit_protocol.errors import SitefitError
from sitefit_protocol.hub.addresses import JoinLink
from sitefit_protocol.rosters import Roster, parse_roster
from sitefit_protocol.text import aligned
from sitefit_runtime.calls import RosterRecord
from sitefit_runtime.files import read_file

app = Group("The partners that this site trusts in pooled plans.")


@app.command()
def join(
    context: typer.Context,
    link: Annotated[str, typer.Argument(help="The one that the coordinator sent.")],
    contact: Annotated[str, typer.Option(help="How members can reach the steward.")] = "",
    read: Annotated[bool, typer.Option("--read", help="Only show who is asking.")] = False,
) -> None:
    """Join a consortium at its hub. Nothing is trusted until its roster is confirmed.

    Example: sitefit-site consortium join sitefit://hub.example.org/join/...
    """
    from sitefit_console.consortia import Consortia

    parsed = JoinLink.parse(link)
    with steward_of(context) as steward:
        asked = Consortia(steward).read_link(parsed)
        say(f"{asked.name}, at the hub {parsed.hub.name}, invites {asked.invited}.")
        facts = {"Who is asking": asked.contact, "What it studies": asked.question}
        facts |= {"Variables": asked.variables, "Investigators": ", ".join(asked.investigators)}
        facts |= {"Hospitals so far": ", ".join(asked.sites)}
        for label, text in facts.items():
            if text:
                say(f"{label}: {' '.join(text.split())}")
        if not read:
            Consortia(steward).join(parsed, contact)
            say(
                "Joined. Once all are in, compare the fingerprint in `sitefit-site consortium list`"
            )
            say('with another member\'s. Then: sitefit-site consortium confirm "FINGERPRINT"')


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
    from sitefit_console.consortia import Consortia

    with steward_of(context) as steward:
        _show(Consortia(steward).confirm("".join(fingerprint)))


@app.command("list")
def list_rosters(context: typer.Context) -> None:
    """List the rosters and their members, and what has changed in one that awaits confirming."""
    from sitefit_console.watch.hubs import Hubs

    with steward_of(context) as steward:
        news = Hubs(steward).refresh()
        records = steward.rosters()
    in_force = {each.roster.name: each.roster for each in records if each.confirmed_at}
    for record in records:
        _show(record, in_force.get(record.roster.name))
    for name, found in news.items():
        if isinstance(found, SitefitError):
            say(f"{name}: {found}")
    if not records:
        say("No consortium yet. Use `sitefit-site consortium join` or `add`.")


@app.command()
def leave(
    context: typer.Context, name: Annotated[str, typer.Argument(help="Its name or fingerprint.")]
) -> None:
    """Remove a roster. Its pooled plans stop at once, mid-run too.

    Example: sitefit-site consortium leave "Bladder group"
    """
    from sitefit_console.consortia import Consortia

    with steward_of(context) as steward:
        say(f"Left {Consortia(steward).leave(name)}.")


def _show(record: RosterRecord, before: Roster | None = None) -> None:
    roster = record.roster
    state = f"confirmed by {record.confirmed_by}" if record.confirmed_at else "not confirmed"
    say(f"{roster.name}: {state}. Fingerprint: {roster.fingerprint}")
    print(
        aligned(
            [
                "",
                card.name + " (investigator)" * isinstance(card, MasterCard),
                card.fingerprint,
                change,
            ]
            for card, change in roster.changes_since(before)
        )
    )
