"""The rosters that this master has made, in SITEFIT_HOME/rosters."""

from pathlib import Path

from sitefit import _files
from sitefit._master import default_home
from sitefit_protocol import limits
from sitefit_protocol.encoding import sha256, to_json
from sitefit_protocol.errors import SetupError
from sitefit_protocol.rosters import Roster, parse_roster


def keep(roster: Roster) -> None:
    """In place of any earlier one of that name."""
    _files.make_folder(_path(roster.name).parent)
    _files.write(_path(roster.name), to_json(roster))


def find_roster(name_or_file: str) -> Roster:
    for path in (_path(name_or_file), Path(name_or_file)):
        if path.is_file():
            return parse_roster(_files.read(path, limits.ROSTER_BYTES))
    raise SetupError(
        f"{name_or_file!r} is not a consortium of yours, or a roster's file.",
        "Make one with `sitefit consortium new`.",
    )


def _path(name: str) -> Path:
    digest = sha256(name.encode(errors="replace"))[:16]  # a name may hold any character
    return default_home() / "rosters" / f"{digest}.json"
