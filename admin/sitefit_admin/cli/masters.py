"""`sitefit-site master`."""

from pathlib import Path
from typing import Annotated

import typer

from sitefit_admin.cli.common import say, steward_of
from sitefit_admin.cli.groups import Group
from sitefit_protocol.cards import MasterCard, parse_card
from sitefit_protocol.text import aligned
from sitefit_runtime.files import read_file

app = Group("Who may propose and run studies here.")


@app.command()
def add(
    context: typer.Context,
    card: Annotated[Path, typer.Argument(help="The investigator's card.")],
    network: Annotated[
        list[str] | None, typer.Option(metavar="CIDR", help="Accept it only from here.")
    ] = None,
) -> None:
    """Register a master, or change its networks.

    Example: sitefit-site master add master-card.json --network 192.0.2.0/24
    """
    master = parse_card(read_file(card), MasterCard)
    with steward_of(context) as steward:
        steward.add_master(master, network or ())
    say(f"Registered {master.name}. Confirm this fingerprint with them: {master.fingerprint}")


@app.command("list")
def list_masters(context: typer.Context) -> None:
    """List the masters."""
    with steward_of(context, needs_worker=False) as steward:
        rows = [
            (
                m.name,
                m.fingerprint,
                "revoked" if m.revoked else "active",
                " ".join(m.networks) or "any",
            )
            for m in steward.masters()
        ]
    heading = ("name", "fingerprint", "state", "networks")
    print(aligned([heading, *rows]) if rows else "No masters yet. Use `sitefit-site master add`.")


@app.command()
def revoke(
    context: typer.Context, master: Annotated[str, typer.Argument(help="Its name or fingerprint.")]
) -> None:
    """Shut a master out, from its very next request.

    Example: sitefit-site master revoke "Study lead"
    """
    with steward_of(context) as steward:
        say(f"Revoked {steward.revoke_master(master).name}.")
