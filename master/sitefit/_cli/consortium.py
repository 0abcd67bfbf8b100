"""`sitefit consortium`."""

from pathlib import Path
from typing import Annotated

import typer

from sitefit import _files
from sitefit._cli.studies import check_outputs
from sitefit_protocol import limits
from sitefit_protocol.encoding import printable, to_json
from sitefit_protocol.errors import SetupError
from sitefit_protocol.text import aligned

app = typer.Typer(help="Make and read a consortium's roster.", no_args_is_help=True)


@app.command()
def new(
    name: Annotated[str, typer.Argument(help="The consortium's name.")],
    cards: Annotated[list[Path], typer.Argument(metavar="CARD...", help="Its members' cards.")],
    out: Annotated[Path, typer.Option(help="The file to write.")] = Path("roster.json"),
) -> None:
    """Write the roster that each member's steward confirms, and keep it under its name.

    Example: sitefit consortium new "Bladder group" north.json river.json
    """
    from sitefit._rosters import keep
    from sitefit_protocol.cards import SiteCard, parse_card
    from sitefit_protocol.rosters import Roster

    check_outputs([out], inputs=cards)
    members = tuple(parse_card(_files.read(path, limits.CARD_BYTES), SiteCard) for path in cards)
    try:
        roster = Roster(name=name, members=members)
    except ValueError as error:
        raise SetupError(f"That is no roster: {error}.", "Check the name and the cards.") from None
    _files.write(out, to_json(roster))
    keep(roster)
    show(name)
    print(f"Send {out} to each steward, who adds it with `sitefit-site consortium add`.")


@app.command()
def show(
    name: Annotated[str, typer.Argument(help="A consortium's name, or a roster's file.")],
) -> None:
    """Show a roster's members and fingerprint.

    Example: sitefit consortium show roster.json
    """
    from sitefit._rosters import find_roster

    roster = find_roster(name)
    print(f"{printable(roster.name)}\nFingerprint: {roster.fingerprint}")
    print(aligned([member.name, member.url, member.fingerprint] for member in roster.members))
