"""Replaces the worker's keys. The site is stopped meanwhile."""

from contextlib import closing

from sitefit_protocol.keys import SigningKey
from sitefit_runtime.files import read_file, write_file
from sitefit_runtime.home import SiteHome
from sitefit_worker import keys
from sitefit_worker.backup import SNAPSHOTS, STATE_FILE, suspend_all
from sitefit_worker.state.database import open_database
from sitefit_worker.state.studies import Studies
from sitefit_worker.vault import new_key_file

# Every sealed column: its table, that table's key, its name, and the place that it is bound to.
SEALED_COLUMNS = (
    ("sources", "name", "sealed", "source"),
    ("sources", "name", "connection", "connection"),
    ("studies", "id", "sealed", "study"),
    ("notes", "id", "sealed", "notes"),
    ("sketches", "id", "sealed", "sketch"),
    ("rosters", "id", "sealed", "roster"),
    ("populations", "id", "sealed", "population"),
    ("releases", "id", "sealed", "release"),
    ("releases", "id", "row_sets", "row-sets"),
)


def rotate_signing_key(home: SiteHome, reason: str) -> list[str]:
    """Replaces the site's signing key, and suspends every approved study with `reason`.

    Returns the new public key, and after it the ids of those studies.
    """
    with closing(open_database(home.worker / STATE_FILE)) as database:
        suspended = suspend_all(Studies(database, keys.vault(home)), reason)
    key = SigningKey()
    write_file(home.worker / keys.SIGNING_KEY, key.to_bytes())
    return [key.public, *suspended]


def rotate_storage_key(home: SiteHome) -> None:
    """Makes a new storage key, and encrypts all that is stored with it.

    Wherever this is cut short, everything stays readable, and running it again finishes it.
    """
    if (home.worker / keys.OUTGOING_STORAGE_KEY).exists():
        _seal_all_anew(home)
    current = read_file(home.worker / keys.STORAGE_KEY)
    if not (home.worker / keys.FIRST_STORAGE_KEY).exists():
        write_file(home.worker / keys.FIRST_STORAGE_KEY, current)
    write_file(home.worker / keys.OUTGOING_STORAGE_KEY, current)
    write_file(home.worker / keys.STORAGE_KEY, new_key_file())
    _seal_all_anew(home)


def _seal_all_anew(home: SiteHome) -> None:
    from sitefit_worker.snapshots import Snapshots  # needs NumPy, which no other task does

    vault = keys.vault(home)
    with closing(open_database(home.worker / STATE_FILE)) as database:
        with database:
            for table, key, column, place in SEALED_COLUMNS:
                select = f"SELECT {key}, {column} FROM {table}"  # noqa: S608 (our own names)
                update = f"UPDATE {table} SET {column} = ? WHERE {key} = ?"  # noqa: S608
                for name, sealed in database.execute(select).fetchall():
                    plain = vault.unseal(f"{place}/{name}", sealed)
                    database.execute(update, (vault.seal(f"{place}/{name}", plain), name))
        in_service = Studies(database, vault).snapshots()
    snapshots = Snapshots(home.worker / SNAPSHOTS, vault)
    snapshots.delete_all_but(in_service)
    for name in in_service:
        snapshots.write(name, snapshots.read(name))
    (home.worker / keys.OUTGOING_STORAGE_KEY).unlink()
