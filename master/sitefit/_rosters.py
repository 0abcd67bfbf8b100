"""The rosters that this master has made, in SITEFIT_HOME/rosters, and those at its hubs."""

from collections.abc import Iterable
from pathlib import Path

from sitefit import _files
from sitefit._blocking import wait_for
from sitefit._hubs import ConsortiumAtHub, all_joined
from sitefit._master import Master, default_home
from sitefit_protocol import limits
from sitefit_protocol.advice import advice, argument, command
from sitefit_protocol.cards import SiteCard, parse_card
from sitefit_protocol.encoding import sha256, to_json
from sitefit_protocol.errors import SetupError
from sitefit_protocol.rosters import Roster, id_in, parse_roster


def keep(roster: Roster) -> None:
    """Stores a roster in the master's folder, in place of any earlier one of that name."""
    _files.make_folder(_path(roster.name).parent)
    _files.write(_path(roster.name), to_json(roster))


def all_kept() -> dict[str, Roster]:
    """Returns the rosters that this master has made, by name."""
    paths = sorted((default_home() / "rosters").glob("*.json"))
    found = (parse_roster(_files.read(path, limits.ROSTER_BYTES)) for path in paths)
    return {roster.name: roster for roster in found}


def at_hub(name: str) -> ConsortiumAtHub | None:
    """Returns the consortium of that name at a hub, or None if this master has joined none."""
    master = Master.load() if (default_home() / "consortia").exists() else None
    return ConsortiumAtHub(master, name) if master and name in all_joined(master) else None


def find_roster(name_or_file: str, fingerprint: str = "") -> Roster:
    """Returns the roster of a consortium, by its name or from a file.

    Raises SetupError if there is none, or if a `fingerprint` is given and it has another.
    """
    if consortium := at_hub(name_or_file):
        return wait_for(consortium.roster(fingerprint))
    for path in (_path(name_or_file), Path(name_or_file)):
        if path.is_file():
            roster = parse_roster(_files.read(path, limits.ROSTER_BYTES))
            if fingerprint and id_in(fingerprint) != roster.id:
                raise SetupError("That roster has another fingerprint.", "Check both.")
            return roster
    raise SetupError(
        f"{name_or_file!r} is not a consortium of yours, or a roster's file.",
        advice("Make one with {}, or join one by its link.", command("consortium new")),
    )


def find_sites(
    cards: Iterable[_files.StrPath], consortium: str | None, fingerprint: str
) -> tuple[list[SiteCard], Roster | None]:
    """Returns a list of sites, and the consortium's roster or None.

    The list has the sites with these card files, and then the consortium's members. Raises
    SetupError if it would be empty.
    """
    sites = [parse_card(_files.read(path, limits.CARD_BYTES), SiteCard) for path in cards]
    roster = find_roster(consortium, fingerprint) if consortium else None
    sites += roster.members if roster else ()
    if not sites:
        raise SetupError(
            "No site is given.",
            advice("Name their cards, or a consortium with {}.", argument("consortium")),
        )
    return sites, roster


def _path(name: str) -> Path:
    digest = sha256(name.encode(errors="replace"))[:16]  # a name may hold any character
    return default_home() / "rosters" / f"{digest}.json"
