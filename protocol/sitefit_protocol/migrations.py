"""Brings a database up to today's format. Every database of a site or a hub goes through here.

A database's migrations are a list of SQL scripts. Script N takes it from format N to N + 1, and an
empty database has format 0. To change a format, append a script. Never edit one that was released.
"""

from collections.abc import Callable, Sequence

from sitefit_protocol.errors import SetupError


def migrate(
    execute: Callable[[str], object], scripts: Sequence[str], found: int, mark: str, name: str
) -> None:
    """Run the scripts that a database of format `found` has not had.

    The caller reads `found` and calls this in one transaction that holds the write lock. So two
    processes cannot both migrate, and a crash leaves the old format whole.

    Args:
        execute: Runs one statement. Scripts are split at every semicolon.
        mark: The SQL that stores the format's number, with `{}` for that number.
        name: The database, as an error should call it.
    """
    if found > len(scripts):
        raise SetupError(f"{name} was written by a newer sitefit.", "Upgrade sitefit.")
    if found < len(scripts):
        for script in (*scripts[found:], mark.format(len(scripts))):
            for statement in filter(str.strip, script.split(";")):
                execute(statement)
