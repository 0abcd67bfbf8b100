"""Writes a backup: a tar archive of the site's folder, encrypted. The site may be serving."""

import io
import os
import re
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import IO

from sitefit_admin.backup_file import check_passphrase, encrypting
from sitefit_admin.common import acting, require_every_folder, with_database
from sitefit_admin.worker_tasks import worker_task
from sitefit_gateway.audit.log import KEY_FILE
from sitefit_gateway.storage.database import SQLITE_FILE, Database
from sitefit_protocol.encoding import Versioned, printable, to_json
from sitefit_protocol.errors import SetupError
from sitefit_runtime.files import copy_database, open_plain
from sitefit_runtime.home import SiteHome
from sitefit_runtime.profiles import BUILT_IN

MANIFEST = "backup.json"

_LONGEST_NAME = 1000
_SQLITE_SIDE_FILE = re.compile(r".*\.db-(wal|shm|journal)")


class Manifest(Versioned, frozen=True, kw_only=True):
    made_at: float


def is_safe_name(name: str) -> bool:
    """A plain relative path, which cannot lead out of the folder that it is unpacked in."""
    parts = name.split("/")
    is_plain = name.isprintable() and "\\" not in name and len(name) <= _LONGEST_NAME
    return is_plain and not {"", ".", ".."} & set(parts)


def back_up(home: SiteHome, path: Path, passphrase: str, actor: str) -> list[Path]:
    """Returns the files that the settings name outside the site's folder, which are left out."""
    require_every_folder(home)
    check_passphrase(passphrase)
    if os.path.lexists(path):
        raise SetupError(f"{path} already exists.", "Give a new name.")
    with (
        acting(home, actor) as steward,
        tempfile.TemporaryDirectory(dir=home.root, prefix=".backup-") as scratch,
        tempfile.NamedTemporaryFile(dir=path.parent, prefix=".draft-", delete=False) as draft,
    ):
        try:
            with steward.act("site.backup", file=path.name):
                with (
                    encrypting(draft, passphrase) as stream,
                    tarfile.open(fileobj=stream, mode="w|") as archive,
                ):
                    _fill(archive, home, steward.log.database, Path(scratch))
                draft.flush()
                os.fsync(draft.fileno())
                os.replace(draft.name, path)
        finally:
            Path(draft.name).unlink(missing_ok=True)
    return [each for each in _named_files(home) if not each.is_relative_to(home.root)]


def _fill(archive: tarfile.TarFile, home: SiteHome, database: Database, scratch: Path) -> None:
    _add(archive, MANIFEST, io.BytesIO(to_json(Manifest(made_at=time.time()))))

    # The worker goes first, so that none of its anchors is newer than the log's copy.
    # If its stream is cut short, the task's own error says why.
    with (
        worker_task(home, "backup") as stream,
        suppress(tarfile.ReadError),
        tarfile.open(fileobj=stream, mode="r|") as theirs,
    ):
        for member in theirs:
            if not member.isreg():
                raise SetupError("The worker sent what is not a file.", "Install sitefit again.")
            header = _header(f"{home.worker.name}/{member.name}", member.size)
            archive.addfile(header, theirs.extractfile(member))

    # The log goes before the list of archives, which so covers every row that the log lacks.
    files = {home.audit / SQLITE_FILE: _audit_copy(home, database, scratch)}
    for number, path in enumerate(_plain_files(home)):
        files[path] = scratch / str(number) if path.suffix == ".db" else path
        if files[path] != path:
            copy_database(path, files[path])
    for path, content in files.items():
        with open_plain(content) as file:
            _add(archive, path.relative_to(home.root).as_posix(), file)


def _audit_copy(home: SiteHome, database: Database, scratch: Path) -> Path:
    """Always SQLite, so that a backup can be restored with or without PostgreSQL."""
    place = SiteHome(scratch)
    place.settings = with_database(home, "").settings
    place.audit.mkdir()
    if database.is_sqlite:
        copy_database(home.audit / SQLITE_FILE, place.audit / SQLITE_FILE)
    else:
        with closing(Database(place, create=True)) as copy:
            copy.copy_from(database)
    return place.audit / SQLITE_FILE


def _plain_files(home: SiteHome) -> Iterator[Path]:
    optional = [home.archives_file] if home.archives_file.exists() else []
    found = [
        path
        for folder in (home.gateway, home.console)
        for path in sorted(folder.iterdir())
        if not (path.is_dir() or path.name.startswith(".draft-"))
        and not _SQLITE_SIDE_FILE.fullmatch(path.name)
    ]
    named = [path for path in _named_files(home) if path.is_relative_to(home.root)]
    always = [home.settings_file, home.public_keys_file, home.audit / KEY_FILE]
    yield from dict.fromkeys([*always, *optional, *named, *found])


def _named_files(home: SiteHome) -> list[Path]:
    settings = home.settings
    policy = [] if settings.policy in BUILT_IN else [settings.policy]
    names = [settings.tls.certificate, settings.tls.key, *policy, *filter(None, [settings.ca_file])]
    names += settings.sign_in.files
    return [Path(os.path.normpath(home.root / name)) for name in names]


def _add(archive: tarfile.TarFile, name: str, file: IO[bytes]) -> None:
    size = file.seek(0, os.SEEK_END)
    file.seek(0)
    archive.addfile(_header(name, size), file)


def _header(name: str, size: int) -> tarfile.TarInfo:
    if not is_safe_name(name):
        raise SetupError(f"{printable(name)} could not be restored by that name.", "Rename it.")
    header = tarfile.TarInfo(name)
    header.size, header.mode = size, 0o600  # for whoever unpacks it by hand
    return header
