"""`sitefit consortium`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sitefit import _files
from sitefit._cli.studies import check_outputs
from sitefit_protocol import limits
from sitefit_protocol.encoding import printable, to_json
from sitefit_protocol.errors import SetupError
from sitefit_protocol.text import aligned

if TYPE_CHECKING:
    from sitefit._hubs import ConsortiumAtHub

app = typer.Typer(help="Make, join and read a consortium.", no_args_is_help=True)

Name = Annotated[str, typer.Argument(help="The consortium's name.")]
Contact = Annotated[str, typer.Option(help="How members can reach you.")]


@app.command()
def new(
    name: Name,
    cards: Annotated[
        list[Path] | None,
        typer.Argument(metavar="CARD...", help="Its members' cards, if it has no hub."),
    ] = None,
    out: Annotated[Path, typer.Option(help="The roster's file to write.")] = Path("roster.json"),
    hub: Annotated[
        str | None, typer.Option(metavar="LINK", help="Make it at the hub that gave you this link.")
    ] = None,
    question: Annotated[str, typer.Option(help="What it studies, for stewards to read.")] = "",
    contact: Contact = "",
) -> None:
    """Make a consortium: at a hub, or as a roster's file from its members' cards.

    Example: sitefit consortium new "Bladder group" north.json river.json
    """
    from sitefit._blocking import wait_for
    from sitefit._hubs import ConsortiumAtHub
    from sitefit._master import Master
    from sitefit._rosters import keep
    from sitefit_protocol.cards import SiteCard, parse_card
    from sitefit_protocol.hub.addresses import JoinLink
    from sitefit_protocol.rosters import Roster

    if bool(cards) == bool(hub) or (cards and (question or contact)):
        raise SetupError(
            "A consortium is made from cards, or at a hub.",
            "Name the cards, or give --hub with any --question and --contact.",
        )
    if hub:
        link = JoinLink.parse(hub)
        wait_for(ConsortiumAtHub.found(Master.load(), link, name, question, contact))
        print(f"Made {name} at {link.hub.url}. Next, for each hospital: sitefit consortium invite")
        return
    check_outputs([out], inputs=cards or [])
    members = tuple(parse_card(_files.read(p, limits.CARD_BYTES), SiteCard) for p in cards or ())
    try:
        roster = Roster(name=name, members=members)
    except ValueError as error:
        raise SetupError(f"That is no roster: {error}.", "Check the name and the cards.") from None
    _files.write(out, to_json(roster))
    keep(roster)
    show(str(out))
    print(f"Send {out} to each steward, who adds it with `sitefit-site consortium add`.")


@app.command()
def invite(
    name: Name,
    invited: Annotated[list[str], typer.Argument(metavar="WHO...", help="Hospitals' names.")],
    investigator: Annotated[
        bool, typer.Option("--investigator", help="They are investigators, not hospitals.")
    ] = False,
    days: Annotated[float, typer.Option(help="Until a link expires.")] = 7,
) -> None:
    """Print one link for each, to send them. It works once.

    Example: sitefit consortium invite "Bladder group" north river
    """
    from sitefit._blocking import wait_for

    consortium = _at_hub(name)
    for each in invited:
        link = wait_for(consortium.invite(each, "investigator" if investigator else "site", days))
        print(f"{each}: {link.text}", flush=True)


@app.command()
def join(
    link: Annotated[str, typer.Argument(help="The link that you were sent.")], contact: Contact = ""
) -> None:
    """Join a consortium as one of its investigators.

    Example: sitefit consortium join sitefit://hub.example.org/join/...
    """
    from sitefit._blocking import wait_for
    from sitefit._hubs import ConsortiumAtHub
    from sitefit._master import Master
    from sitefit_protocol.hub.addresses import JoinLink

    _show_at_hub(wait_for(ConsortiumAtHub.join(Master.load(), JoinLink.parse(link), contact)))


@app.command()
def show(
    name: Annotated[str, typer.Argument(help="A consortium's name, or a roster's file.")],
) -> None:
    """Show its members and fingerprint. At a hub, also its plans and what waits for whom.

    Example: sitefit consortium show roster.json
    """
    from sitefit._rosters import at_hub, find_roster

    if consortium := at_hub(name):
        _show_at_hub(consortium)
        return
    roster = find_roster(name)
    print(f"{printable(roster.name)}\nFingerprint: {roster.fingerprint}")
    print(aligned([member.name, member.place, member.fingerprint] for member in roster.members))


@app.command()
def remove(
    name: Name,
    member: Annotated[str, typer.Argument(help="A member, or whom a link is for.")],
    is_member: Annotated[
        bool | None, typer.Option("--member/--link", help="Which one, if the name is both.")
    ] = None,
) -> None:
    """Remove a member at the hub, or withdraw a link.

    Example: sitefit consortium remove "Bladder group" river
    """
    from sitefit._blocking import wait_for

    if is_member is False:
        wait_for(_at_hub(name).withdraw_link(member))
    elif wait_for(_at_hub(name).remove(member, only_a_member=bool(is_member))):
        print("Removed. Each steward must confirm the changed roster.")
        print("If it is a site of one of your plans, take it out with `sitefit remove-site`.")
        return
    print("The link is withdrawn. No member was removed.")


@app.command()
def leave(name: Name) -> None:
    """Leave a consortium at its hub.

    Example: sitefit consortium leave "Bladder group"
    """
    from sitefit._blocking import wait_for
    from sitefit_protocol.errors import SitefitError

    consortium = _at_hub(name)
    try:
        wait_for(consortium.leave())
    except SitefitError as error:
        print(f"The hub was not told. {printable(error.cause)}")
        print("It lists you as a member until its coordinator removes you.")
    print(f"Left {name}.")


def _at_hub(name: str) -> "ConsortiumAtHub":
    from sitefit._hubs import ConsortiumAtHub
    from sitefit._master import Master

    return ConsortiumAtHub(Master.load(), name)


def _show_at_hub(consortium: "ConsortiumAtHub") -> None:
    from sitefit._blocking import wait_for

    found, doubted = wait_for(consortium.look())
    print(f"{found.name}, at {consortium.joined.hub.url}")
    if found.roster and doubted:
        names = ", ".join(doubted)
        print(f"Not confirmed: {names}. Get the roster's fingerprint from a member's steward.")
    elif found.roster:
        print(f"Fingerprint: {found.roster.fingerprint}")
    online = {True: "online", False: "offline"}
    sites = [[e.title, "site", online[e.is_online], e.contact] for e in found.sites]
    print(aligned([*sites, *([e.title, e.role, "", e.contact] for e in found.investigators)]))
    for plan in found.plans:
        states = ", ".join(f"{site} {state}" for site, state in sorted(plan.states.items()))
        stalled = f"stalled, since {', '.join(plan.departed)} left. " * bool(plan.departed)
        print(printable(f"Plan {plan.label or plan.id}: {stalled}{states}"))
    for who, what in found.waits():
        print(printable(f"{who} has yet to {what}."))
