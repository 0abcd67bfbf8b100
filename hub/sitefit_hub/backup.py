"""A hub's backup: one JSON document, encrypted under a passphrase in the age format."""

import os
import re
import time
import tomllib
from pathlib import Path
from typing import Any

from sitefit_hub.database import LASTING_TABLES, open_store
from sitefit_hub.events import RESTORE, Person
from sitefit_hub.home import HubHome
from sitefit_hub.hub import Hub
from sitefit_hub.setup import new_home
from sitefit_protocol import passphrases
from sitefit_protocol.encoding import Versioned, decode_text, from_json, to_json
from sitefit_protocol.errors import SetupError
from sitefit_protocol.limits import MIB
from sitefit_protocol.text import time_text
from sitefit_web.signed_in.accounts import SHORTEST_PASSWORD

_OWN_FILES = ("tls.crt", "tls.key")
_LARGEST = 1024 * MIB


class _Backup(Versioned, frozen=True, kw_only=True, tag_field="kind", tag="hub-backup"):
    # In version 1, the tables have no second factors and no provider's users. In 2, they have no
    # plans' parties and no names from links.
    version: int = 3
    made_at: float
    settings: dict[str, Any]
    files: dict[str, bytes]
    tables: dict[str, list[dict[str, str | float | int | None]]]


def back_up(hub: Hub, path: Path, passphrase: str, actor: str) -> list[str]:
    """Writes a backup to `path`, even while the hub serves.

    Returns the sign-in provider's files that lie outside the hub's folder, and are left out. Raises
    SetupError if the passphrase is too short, or the file exists.
    """
    if len(passphrase) < SHORTEST_PASSWORD:
        raise SetupError(
            "The passphrase is too short.", f"Use {SHORTEST_PASSWORD} characters or more."
        )
    if os.path.lexists(path):
        raise SetupError(f"{path} already exists.", "Give a new name.")
    root, names = hub.home.root, _files_of(hub.home)
    with Person(hub.store, actor).act("hub.backup", file=path.name):
        with hub.store.writing() as database:  # so that all tables are of one moment
            tables = {
                name: list(map(dict, database.execute(f"SELECT * FROM {name}").fetchall()))  # noqa: S608
                for name in LASTING_TABLES
            }
        backup = _Backup(
            made_at=time.time(),
            settings=tomllib.loads(decode_text(hub.home.settings_file.read_bytes())),
            files={name: (root / name).read_bytes() for name in names if (root / name).exists()},
            tables=tables,
        )
        sealed = passphrases.seal(to_json(backup), passphrase)
        HubHome(path.parent).write(path.name, sealed)
    return [name for name in hub.settings.sign_in.files if name not in names]


def restore(
    root: Path, path: Path, passphrase: str, database_url: str | None, actor: str
) -> dict[str, str]:
    """Makes a hub in `root` from the backup at `path`.

    Returns a link for a new password for each local user, since any of them may have left since the
    backup. Raises SetupError if the backup cannot be opened, or a hub is there already.
    """
    backup = _read(path, passphrase)
    settings = dict(backup.settings)
    if settings.pop("database", "") and database_url is None:
        raise SetupError(
            "This hub kept its registry in PostgreSQL.",
            "Say where it is to be now: --database with an empty one's URL, or --database sqlite.",
        )
    with new_home(root, settings | ({"database": database_url} if database_url else {})) as home:
        for name in backup.files.keys() & _files_of(home):
            (home.root / name).parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            home.write(name, backup.files[name])
        with open_store(home, create=True).writing() as database:
            for table in LASTING_TABLES:
                for row in backup.tables.get(table, ()):
                    if not all(re.fullmatch("[a-z_]+", column) for column in row):
                        raise SetupError("sitefit did not write this backup.", "Use another.")
                    columns, marks = ", ".join(row), ", ".join("?" * len(row))
                    insert = f"INSERT INTO {table} ({columns}) VALUES ({marks})"  # noqa: S608
                    database.execute(insert, list(row.values()))
        hub = Hub(home)
        by = Person(hub.store, actor)
        by.note(RESTORE, backup_made=time_text(backup.made_at))
        return {name: hub.link_url(token) for name, token in hub.accounts.reset_all(by).items()}


def _files_of(home: HubHome) -> list[str]:
    """Only names that cannot lead out of the hub's folder."""
    named = home.settings.sign_in.files
    inside = [name for name in named if not (os.path.isabs(name) or ".." in Path(name).parts)]
    return [*_OWN_FILES, *inside]


def _read(path: Path, passphrase: str) -> _Backup:
    with path.open("rb") as file:
        sealed = file.read(_LARGEST)
    if not sealed.startswith(b"age-encryption.org/"):
        raise SetupError("This is not a hub's backup.", "Check that it is the right file.")
    return from_json(passphrases.unseal(sealed, passphrase), _Backup, "hub's backup", newest=3)
