"""Makes a new hub's folder."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import tomli_w

from sitefit_hub import certificate
from sitefit_hub.database import open_store
from sitefit_hub.events import Person
from sitefit_hub.home import HubHome, settings_from
from sitefit_network.certificates import serving_context
from sitefit_protocol.errors import SetupError

_PREAMBLE = "# This hub's settings. Restart the hub after a change.\n"


def create_hub(root: Path, choices: Mapping[str, Any], actor: str) -> HubHome:
    """Makes a hub's folder, database and certificate, and returns the folder.

    `choices` are entries of hub.toml. Raises SetupError if they are invalid, or a hub is there
    already.
    """
    with new_home(root, {"version": 1, **choices}) as home:
        settings = home.settings
        if settings.listen:
            if "certificate" not in choices:
                certificate.create(home)
            serving_context(home.root, settings.certificate, settings.key)
        Person(open_store(home, create=True), actor).note("hub.init")
    return home


@contextmanager
def new_home(root: Path, content: dict[str, Any]) -> Iterator[HubHome]:
    """Yields a new hub's folder for the block to fill, and then writes `content` as hub.toml.

    If the block fails, the files that it made are removed.
    """
    home = HubHome(root)
    home.settings = settings_from(content)
    home.root.mkdir(mode=0o700, parents=True, exist_ok=True)
    names = (home.settings_file.name, home.database_file.name, "tls.crt", "tls.key")
    if taken := [name for name in names[:2] if (home.root / name).exists()]:
        raise SetupError(f"There is already a {taken[0]} in {home.root}.", "Choose another --home.")
    new = [
        name for name in (*names, *home.settings.sign_in.files) if not (home.root / name).exists()
    ]
    try:
        yield home
        home.write(home.settings_file.name, (_PREAMBLE + tomli_w.dumps(content)).encode())
    except BaseException:
        for name in new:
            (home.root / name).unlink(missing_ok=True)
        raise
